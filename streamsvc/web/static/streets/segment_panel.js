// Beside the map while a segment or a whole street is chosen.

import { choose } from "../core/choices.js";
import { h } from "../core/dom.js";
import { counted, figure } from "../core/format.js";
import { labelOf, MEASURES, measuredUnit, unitOf } from "../core/quantities.js";
import { alertList } from "../parts/alerts.js";
import { chart } from "../parts/chart.js";
import { iconButton } from "../parts/controls.js";
import { hint, loading, measured, section, shown, tiles } from "../parts/figures.js";
import { curvesOf, partOfRun, placeHistory, valueOf } from "./answers.js";
import { downloads, grounds } from "./grounds.js";
import { changeLead, doubts, tile } from "./network_panel.js";
import { profileSection } from "./profile.js";
import { ranking } from "./ranking.js";
import { allChanges, allTotals, exhaustAndWear, splits } from "./sections.js";
import { openSegment } from "./stage.js";
import { seriesColours } from "./timeline.js";

const LISTED = 8;

export function segmentPanel(runs, scene, answer, question, alerts) {
  const { segment, street } = question.place;
  const isAnswered = answer.place.segment === segment && answer.place.street === street;
  const title = heading(question.place, scene.geometry.byName.get(segment), isAnswered && answer.summary);
  const lead = (...content) => h("section.lead", title, content);
  const history = !question.extent.whole && placeHistory(runs, question);
  if (!isAnswered) return [lead(loading("Loading its figures"))];
  if (!answer.summary.known) return [lead(unknown(street, scene))];

  const isOwn = (name) => (street ? scene.geometry.byName.get(name)?.street === street : name === segment);
  const charts =
    history &&
    section("History", partOfRun(history, question.extent), historyCharts(runs, history, answer.summary));
  const profile = profileSection(runs, question, scene);
  const ranked = street && scene.ranked.filter(([name]) => isOwn(name));
  const parts = street && answer.summary.segments > 1 && segmentsOf(scene, ranked);
  if (scene.comparing) {
    const change = lead(h("h2", labelOf(answer.quantity)), changeLead(scene, answer, question));
    return [
      change,
      profile,
      charts,
      parts,
      allChanges(answer),
      splits(answer),
      grounds(answer),
      downloads(answer),
    ];
  }
  const own = alerts.filter((alert) => isOwn(alert.segment));
  return [
    lead(levels(scene, answer), own.length > 0 && alertList(runs[0], own)),
    profile,
    charts,
    parts,
    splits(answer),
    exhaustAndWear(answer),
    allTotals(answer),
    grounds(answer),
    downloads(answer),
  ];
}

export function heading({ segment, street }, shape, summary) {
  const length_m = summary && summary.sides.at(-1).length_m;
  const facts = [
    shape?.street && segment,
    shape?.junction && "inside a junction",
    street && summary?.segments > 0 && shown("segments", counted(summary.segments, "segment")),
    length_m && shown("length", `${figure(length_m)} m`),
    shape?.lanes > 0 && counted(shape.lanes, "lane"),
  ].filter(Boolean);
  const title = shape?.street
    ? h(
        "button.link",
        { onclick: () => choose({ street: shape.street }), title: "The whole street" },
        shape.street,
      )
    : (street ?? segment);
  const line = facts.map((fact, index) => [index > 0 && " · ", fact]);
  return h(
    "header",
    h("div", h("h2.title", title), h("p.soft", line)),
    iconButton("close", "Back to the whole network", () => choose({ segment: null })),
  );
}

function unknown(street, { comparing }) {
  const what = street ? "street of this name" : "segment with this id";
  return h("p.caution", comparing ? `Neither run has a ${what}.` : `This run has no ${what}.`);
}

function segmentsOf(scene, ranked) {
  const note = ranked.length > LISTED && `the first ${LISTED}`;
  return section("Its segments", note, ranking(scene, ranked.slice(0, LISTED), openSegment));
}

/** A segment is told in the map's `multiple`. */
function levels(scene, answer) {
  const multiple = answer.place.street ? null : scene.multiple;
  const { quantity, measure, summary } = answer;
  const [own] = summary.sides;
  if (!own.has_traffic) return [hint("No traffic in this period."), doubts(scene, answer)];
  const value = shown("hero", measured(valueOf(own), multiple ?? measuredUnit(quantity, measure)));
  return [
    h("p.hero", value, h("small", ` ${labelOf(quantity)}`)),
    doubts(scene, answer),
    tiles([
      own.flow_per_h !== null && tile("Flow", "flow", own.flow_per_h, "veh/h"),
      tile("Speed", "speed", own.speed_km_h, "km/h"),
      tile("Vehicles", "vehicles", own.vehicles),
    ]),
  ];
}

function historyCharts(runs, history, { begin_s, end_s, sides }) {
  const { quantity, measure } = history;
  const times = {
    from: history.begin_s,
    to: history.end_s,
    band: begin_s > history.begin_s || end_s < history.end_s ? [begin_s, end_s] : null,
  };
  const series = (column, { labelled, onlyTelling } = {}) =>
    curvesOf(history, column, onlyTelling).map((curve, index) => ({
      ...curve,
      colour: seriesColours(runs)[index],
      filled: index === runs.length - 1,
      label: labelled && runs.length > 1 && ["Baseline", "Scenario"][index],
    }));
  // A total depends on the length of the step, so over time it is shown as a rate.
  const level = series(measure === "total" ? "per_h" : "value", {
    labelled: true,
    onlyTelling: measure === "vehicle_km",
  });
  return [
    chart(labelOf(quantity), unitOf(quantity) + (MEASURES[measure].per || "/h"), level, times),
    sides.at(-1).length_m
      ? chart("Flow", "veh/h", series("flow_per_h"), times)
      : chart("Traffic", "vehicles", series("vehicles"), times),
    chart("Speed", "km/h", series("speed_km_h"), times),
  ];
}
