// One vehicle on a test bench or on the road: its channels, and what was measured beside what was modelled.

import { get } from "../core/api.js";
import { choices, choose, settle } from "../core/choices.js";
import { h } from "../core/dom.js";
import { duration, figure, moment } from "../core/format.js";
import { labelOf } from "../core/quantities.js";
import { memo, resource } from "../core/resources.js";
import { channels, warnings } from "../parts/channels.js";
import { chart } from "../parts/chart.js";
import { asOptions, picker, segmented } from "../parts/controls.js";
import { engineMap } from "../parts/engine.js";
import { command, hint, loading, notice, section } from "../parts/figures.js";
import { runSums, vehicleSums } from "../parts/measurements.js";

const KEPT_SAMPLES = 3000;
const SPANS_S = [60, 300, 1200];
const ALWAYS_CHARTED = ["co2_g_s", "nox_g_s"];

/** Asks only for the samples that the `held` answer lacks, unless they have begun anew. */
async function trace(run, vehicle, held) {
  const earlier = held?.columns ?? {};
  const answer = await get("vehicle", { run: run.name, vehicle, after_s: earlier.time_s?.at(-1) });
  if (held && held.trace !== answer.trace) return trace(run, vehicle, null);
  const before = (name) => earlier[name] ?? earlier.time_s?.map(() => null) ?? [];
  const joined = Object.entries(answer.columns).map(([name, values]) => [
    name,
    [...before(name), ...values].slice(-KEPT_SAMPLES),
  ]);
  return { ...answer, columns: Object.fromEntries(joined) };
}

function latestTrace(run, name) {
  const last = memo("vehicle", [run.name, name], () => ({ answer: null }));
  const unlessGone = (error) => (error.status === 404 ? null : Promise.reject(error));
  const load = async () => (last.answer = await trace(run, name, last.answer).catch(unlessGone));
  return resource("vehicle", [run.name, name], run.updated_at, load);
}

export function vehicleView(run) {
  const listed = resource("vehicles", run.name, run.updated_at, () => get("vehicles", { run: run.name }));
  if (!listed) return loading("Looking for vehicles");
  const names = [...new Set([...listed.vehicles, ...run.measured_vehicles.map((each) => each.vehicle)])];
  if (!names.length) return nothingToShow(run);
  const name = names.includes(choices.vehicle) ? choices.vehicle : names[0];
  settle({ vehicle: name });
  if (!listed.vehicles.includes(name)) return withoutSamples(run, names, name);
  const latest = latestTrace(run, name);
  if (!latest) return loading("Loading the vehicle");
  const { columns, engine, spikes } = latest;
  const newest = h(
    "p.soft",
    { "data-figure": "newest" },
    `${columns.class.at(-1)} · ${moment(columns.time_s.at(-1))}`,
  );
  return h(
    "div.cards",
    h(
      "div.column",
      h("section", h("header", title(names, name), newest), warnings(run, latest), channels(latest)),
      charts(latest),
    ),
    h(
      "div.column",
      vehicleSums(run, name, spikes),
      operatingPoint(engine, columns),
      runSums(run, name, spikes),
    ),
  );
}

function withoutSamples(run, names, name) {
  const why = [
    "The service holds no recent samples of it that have a speed. ",
    "Its sums are kept, but cannot be checked for lone readings that distort them.",
  ];
  return h(
    "div.cards",
    h("div.column", h("section", h("header", title(names, name)), warnings(run), hint(why))),
    h("div.column", vehicleSums(run, name), runSums(run, name)),
  );
}

const title = (names, name) =>
  names.length > 1
    ? picker("Vehicle", asOptions(names), name, (vehicle) => choose({ vehicle }))
    : h("h2.title", name);

function nothingToShow(run) {
  return [
    notice(
      "No vehicle to follow in this run",
      h(
        "p",
        "This view follows a vehicle that reports engine or analyser readings, or that drives alone. It holds the latest samples only, while they are fresh.",
      ),
      command("streamsvc feed trip.csv --run bench --pace 1"),
      runSums(run),
    ),
  ];
}

function charts({ columns, gaps_s }) {
  const span_s = SPANS_S.find((each) => String(each) === choices.recent) ?? SPANS_S[1];
  const to = columns.time_s.at(-1);
  const times = { from: Math.max(columns.time_s[0], to - span_s), to };
  const middles = new Map(gaps_s.map(([from_s, until_s]) => [until_s, (from_s + until_s) / 2]));
  // A time in each gap has no row, and so breaks the lines.
  const points = columns.time_s
    .flatMap((time, row) =>
      middles.has(time) ? [{ time: middles.get(time) }, { time, row }] : { time, row },
    )
    .filter(({ time }) => time >= times.from);
  // A trip's first sample closes no step, so the model has nothing to say of it.
  const begins = (row) => (row === 0 || middles.has(columns.time_s[row])) && !columns.power_kw[row];
  const isRead = (column) => column === "speed_m_s" || column.startsWith("measured_");
  const isBlank = (column, row) => columns[column][row] == null || (begins(row) && !isRead(column));
  const line = (column, colour, more, factor = 1) => ({
    x: points.map(({ time }) => time),
    y: points.map(({ row }) => (isBlank(column, row) ? null : columns[column][row] * factor)),
    colour,
    ...more,
  });
  const rates = Object.keys(columns).filter(
    (column) =>
      (column.endsWith("_g_s") && `measured_${column}` in columns) || ALWAYS_CHARTED.includes(column),
  );
  const rateChart = (column) => {
    const series = [line(column, "accent", { label: "Modelled", filled: true })];
    if (`measured_${column}` in columns) series.push(line(`measured_${column}`, "c2", { label: "Measured" }));
    return chart(labelOf(column.slice(0, -2)), "g/s", series, times);
  };
  const spans = SPANS_S.map((value) => ({ value, label: duration(value) }));
  return h(
    "section",
    h(
      "header",
      h("h3", "Latest samples"),
      segmented("Time shown", spans, span_s, (recent) => choose({ recent })),
    ),
    h(
      "div.charts",
      chart("Speed", "km/h", [line("speed_m_s", "baseline", { filled: true }, 3.6)], times),
      chart("Engine power", "kW", [line("power_kw", "baseline", { filled: true })], times),
      rates.map(rateChart),
    ),
  );
}

function operatingPoint(engine, columns) {
  if (!engine) return section("Engine map", null, hint("This class has no engine map."));
  const pollutants = Object.keys(engine.map.g_s);
  const shown = pollutants.find((name) => `${name}_g` === choices.quantity) ?? pollutants[0];
  const options = pollutants.map((value) => ({
    value,
    label: labelOf(`${value}_g`).replace("Exhaust ", ""),
  }));
  return h(
    "section",
    h(
      "header",
      h("h3", "Engine map"),
      segmented("Pollutant", options, shown, (value) => choose({ quantity: `${value}_g` })),
    ),
    engineMap(engine, shown, columns),
    hint(`Rated ${figure(engine.rated_power_kw)} kW at ${figure(engine.rated_rpm)} rpm. Warm and steady.`),
  );
}
