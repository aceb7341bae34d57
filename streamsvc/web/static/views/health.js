// Whether samples arrive, and what becomes of them.

import { get } from "../core/api.js";
import { chooseRun } from "../core/choices.js";
import { h } from "../core/dom.js";
import { counted, duration, figure, moment, words } from "../core/format.js";
import { resource } from "../core/resources.js";
import { LISTED_RUNS, service } from "../core/service.js";
import { alertList, alertsTitle, thresholdList, worstFirst } from "../parts/alerts.js";
import { hint, measured, pill, section, table, tiles } from "../parts/figures.js";
import { devices, runPill, sourcePill } from "../parts/states.js";

const LISTED_ALERTS = 50;
const COLUMN_KINDS = ["text", "", "number minor", "number minor", "number", "number"];
const EVENTS = {
  capped: "Samples that asked for more than the engine's full load",
  outside_matrix: "Samples outside the EMPA matrix's measured region",
  ignored_readings: "Absurd engine readings that were ignored",
  held_readings: "Absent readings that took the last one",
  lapsed_readings: "Absent readings that were estimated",
  engine_off_moving: "Samples that move with the engine off",
  held_speeds: "Speeds held from an earlier poll",
  long_stands: "Samples taken to be parked with the engine off",
  mended_fixes: "Speeds from mended fixes",
  wrong_accelerations: "Accelerations that contradict the speed",
  wrong_engine_speeds: "Engine speeds that contradict the speed",
  wrong_ignitions: "Samples that move with the ignition off",
  gaps: "Trips that began after a gap",
  speed_jumps: "Impossible changes of speed",
  top_speeds: "Samples above 250 km/h",
  coarse_steps: "A simulator's steps of 1.5 to 3 s",
  shared_ids: "Samples with an id that another source uses",
  wild_first_times: "First times far from all others",
  silences: "Times that a source fell silent",
};

const rejectedOf = (run) => Object.values(run.rejections).reduce((sum, count) => sum + count, 0);
const fault = (count) => h("span", { class: count > 0 && "fault" }, figure(count));

export function healthView(run) {
  return h(
    "div.cards",
    h("div.column", ofService(service.status), run && sources(run), runs(), badMessages(service.status)),
    run && h("div.column", trust(run), rejections(run), alerts(run), notes(run)),
  );
}

function ofService(status) {
  const state =
    service.link !== "up"
      ? pill("offline", "bad")
      : status.ready
        ? pill("accepting samples", "good")
        : pill(status.trouble, "bad");
  return section(
    "Service",
    state,
    tiles([
      ["Lag", measured(Math.round(100 * status.lag_s) / 100, "s")],
      ["Waiting messages", figure(status.queue_depth)],
      ["Messages", figure(status.messages)],
      ["Refused messages", fault(status.bad_messages)],
      ["Kept for later", fault(status.kept_messages)],
    ]),
  );
}

function sources(run) {
  const behind = (source) => {
    if (source.astray) return h("span.fault", {}, "astray");
    return source.clock_s === null || run.clock_s === null
      ? "–"
      : duration(Math.max(run.clock_s - source.clock_s, 0));
  };
  const row = (source) => [
    [source.name, devices(run, source)],
    sourcePill(run, source),
    moment(source.clock_s),
    behind(source),
    figure(source.samples),
    fault(source.rejected),
  ];
  const headings = ["Source", "State", "Clock", "Behind", "Samples", "Rejected"];
  return section(
    `Sources of “${run.name}”`,
    run.source_count > run.sources.length &&
      `the latest ${run.sources.length} of ${figure(run.source_count)}`,
    table(headings, COLUMN_KINDS, run.sources.map(row)),
    run.state === "live" &&
      hint(
        `Results are complete up to ${moment(run.closed_until_s)}; they wait for the slowest source in step.`,
      ),
  );
}

function runs() {
  const row = (run) => [
    h(
      "button.link",
      { onclick: () => chooseRun(run.name), "aria-current": run.name === service.run?.name },
      run.name,
    ),
    runPill(run),
    moment(run.clock_s),
    figure(run.vehicles),
    figure(run.samples.accepted),
    fault(rejectedOf(run)),
  ];
  const headings = ["Run", "State", "Clock", "Vehicles", "Accepted", "Rejected"];
  return section(
    "Runs",
    service.runs.length === LISTED_RUNS && `the newest ${LISTED_RUNS}`,
    service.runs.length
      ? table(headings, COLUMN_KINDS, service.runs.map(row))
      : hint("None yet. A run begins with its first sample."),
  );
}

function badMessages({ refusals }) {
  const row = ({ at, topic, cause }) => [moment(at), topic, cause];
  const rows = refusals.toReversed().map(row);
  return section(
    "Refused messages",
    rows.length > 0 && "the latest first",
    rows.length
      ? table(["Time", "Topic", "Reason"], ["soft", "text", "text"], rows)
      : hint("None since the service started."),
  );
}

function trust(run) {
  const percent = (share) => `${(100 * share).toFixed(1)} %`;
  const rows = Object.entries(run.trust)
    .filter(([, shares]) => shares.distance > 0 || shares.co2 > 0)
    .map(([name, shares]) => [words(name), percent(shares.distance), percent(shares.co2)]);
  return (
    rows.length > 0 &&
    section(
      "How far to trust it",
      null,
      table(["Share", "Of distance", "Of CO₂"], ["", "number", "number"], rows),
    )
  );
}

function rejections(run) {
  const rows = Object.entries(run.rejections).map(([reason, count]) => [words(reason), fault(count)]);
  return section(
    "Rejected samples",
    `${figure(run.samples.accepted)} accepted`,
    rows.length ? table(["Reason", "Samples"], ["", "number"], rows) : hint("None. Every sample counts."),
    run.held_samples > 0 &&
      hint(`Held until their source confirms its clock: ${counted(run.held_samples, "sample")}.`),
  );
}

function alerts(run) {
  const load = () => get("thresholds", { run: run.name });
  const { thresholds } = resource("thresholds", run.name, [run.closed_until_s, run.state], load) ?? {};
  const list = worstFirst(run).slice(0, LISTED_ALERTS);
  if (thresholds?.length === 0) {
    const advice = ["Thresholds go under ", h("code", "[[alerts]]"), " in the service's configuration file."];
    return section("Alerts", null, hint("Nothing is watched. ", advice));
  }
  const armed = thresholds?.filter((each) => !each.trouble);
  return [
    section(
      alertsTitle(run),
      list.length > 0 &&
        `${list.length < run.alerts.length ? `the first ${list.length} of ` : ""}${figure(run.alerts.length)}`,
      list.length ? alertList(run, list) : hint("None."),
    ),
    thresholds &&
      section("Thresholds", `${armed.length} of ${thresholds.length} armed`, thresholdList(thresholds)),
  ];
}

function notes(run) {
  const events = Object.entries(run.events).filter(([, count]) => count);
  const rows = events.map(([event, count]) => [EVENTS[event] ?? words(event), figure(count)]);
  return (
    (rows.length > 0 || run.notes.length > 0) &&
    section(
      "Notes",
      null,
      run.notes.map((note) => h("p.note", note)),
      rows.length > 0 && table(["Event", "Count"], ["", "number"], rows),
    )
  );
}
