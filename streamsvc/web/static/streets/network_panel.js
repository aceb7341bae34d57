// Beside the map while no street or segment is chosen.

import { choose } from "../core/choices.js";
import { h } from "../core/dom.js";
import { figure, percent } from "../core/format.js";
import { labelOf, measuredUnit, unitOf } from "../core/quantities.js";
import { alertList } from "../parts/alerts.js";
import { measured, section, shown, tiles } from "../parts/figures.js";
import { airSection } from "./air.js";
import { valueOf } from "./answers.js";
import { downloads, grounds, trustWarnings } from "./grounds.js";
import { ranking } from "./ranking.js";
import { allChanges, allTotals, cautions, changeHero, coverage, exhaustAndWear, splits } from "./sections.js";
import { openSegment } from "./stage.js";

const WORST = 5;
const MOST_CHANGED = 4;
const LISTED_ALERTS = 3;
const OFF_MAP = 0.005;

const heading = ({ quantity }) => h("h2", `${labelOf(quantity)} on the whole network`);

export function tile(label, name, value, unit) {
  return [label, shown(name, value === null ? "–" : unit ? measured(value, unit) : figure(value))];
}

function offMap({ geometry }, { segments: { unplaced_share } }) {
  return (
    geometry.shapes.length > 0 &&
    unplaced_share > OFF_MAP &&
    h(
      "p.caution",
      shown("unplaced", percent(unplaced_share)),
      " of the traffic could not be placed on a segment, but counts here.",
    )
  );
}

export function networkPanel(run, scene, answer, alerts) {
  const { quantity, measure, summary } = answer;
  const [whole] = summary.sides;
  return [
    h(
      "section.lead",
      heading(answer),
      h("p.hero", shown("hero", measured(valueOf(whole), measuredUnit(quantity, measure)))),
      coverage(answer),
      offMap(scene, answer),
      cautions(summary.notes),
      trustWarnings(answer),
      tiles([
        tile("Vehicles", "vehicles", whole.vehicles),
        tile("Speed", "speed", whole.speed_km_h, "km/h"),
        tile("Per hour", "per-hour", whole.per_h, unitOf(quantity)),
      ]),
    ),
    alerts.length > 0 &&
      section("Alerts now", figure(alerts.length), alertList(alerts.slice(0, LISTED_ALERTS))),
    airSection(run, summary.end_s),
    section("Worst segments", null, ranking(scene, scene.ranked.slice(0, WORST), openSegment)),
    splits(answer),
    exhaustAndWear(answer),
    allTotals(answer),
    grounds(answer),
    downloads(answer),
  ];
}

/** The change in the chosen quantity and measure, with what is doubtful about it. */
export function changeLead(answer, { extent }) {
  const { quantity, measure, summary } = answer;
  const other = extent.whole ? "Compare the time that they share" : "Take each run whole";
  return [
    changeHero(summary.totals[quantity], measuredUnit(quantity, measure)),
    coverage(answer),
    cautions(summary.notes),
    extent.unlike &&
      !extent.apart &&
      h("p", h("button.link.offer", { onclick: () => choose({ whole: extent.whole ? null : 1 }) }, other)),
  ];
}

export function largestChanges(scene) {
  const most = (sign) => scene.ranked.filter(([, { value }]) => sign * value > 0).slice(0, MOST_CHANGED);
  const [falls, rises] = [most(-1), most(1)];
  return [
    section("Largest falls", null, ranking(scene, falls, openSegment, [...falls, ...rises])),
    section("Largest rises", null, ranking(scene, rises, openSegment, [...falls, ...rises])),
  ];
}

export function networkChangePanel(scene, answer, question) {
  return [
    h(
      "section.lead",
      heading(answer),
      changeLead(answer, question),
      offMap(scene, answer),
      cautions(answer.segments.notes),
      trustWarnings(answer),
    ),
    largestChanges(scene),
    allChanges(answer),
    splits(answer),
    grounds(answer),
    downloads(answer),
  ];
}
