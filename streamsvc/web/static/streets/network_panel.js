// Beside the map while no street or segment is chosen.

import { addressWith, choose } from "../core/choices.js";
import { h } from "../core/dom.js";
import { figure, percent } from "../core/format.js";
import { labelOf, measuredUnit, unitOf } from "../core/quantities.js";
import { alertList, alertsTitle } from "../parts/alerts.js";
import { hint, measured, section, shown, tiles } from "../parts/figures.js";
import { airSection } from "./air.js";
import { valueOf } from "./answers.js";
import { downloads, grounds, trustWarnings } from "./grounds.js";
import { ranking } from "./ranking.js";
import { UNASSIGNED } from "./scene.js";
import { allChanges, allTotals, cautions, changeHero, coverage, exhaustAndWear, splits } from "./sections.js";
import { openSegment } from "./stage.js";

const WORST = 5;
const MOST_CHANGED = 4;
const LISTED_ALERTS = 3;
const OFF_MAP = 0.005;
const OFF_STREET = 0.05; // as for a run's trust

const heading = ({ quantity }) => h("h2", `${labelOf(quantity)} on the whole network`);

export function tile(label, name, value, unit) {
  return [label, shown(name, value === null ? "–" : unit ? measured(value, unit) : figure(value))];
}

function offMap({ geometry }, { segments: { unplaced_share }, place }) {
  const isNetwork = Object.keys(place).length === 0;
  return (
    geometry.shapes.length > 0 &&
    place.segment !== UNASSIGNED &&
    unplaced_share > (isNetwork ? OFF_MAP : OFF_STREET) &&
    h(
      "p.caution",
      shown("unplaced", percent(unplaced_share)),
      isNetwork
        ? " of the traffic could not be placed on a segment, but counts here."
        : " of the network's traffic could not be placed on a segment, so some may be missing here.",
    )
  );
}

/** All that puts a large figure in doubt, be it the network's, a street's or a segment's. */
export function doubts(scene, answer) {
  const isNetwork = Object.keys(answer.place).length === 0;
  return [
    coverage(answer),
    cautions([...(isNetwork ? answer.segments.notes : []), ...answer.summary.notes]),
    offMap(scene, answer),
    trustWarnings(answer),
  ];
}

function alertSection(run, alerts) {
  const all = h("a", { href: addressWith({ view: "health" }) }, "Health");
  return section(
    alertsTitle(run),
    figure(alerts.length),
    alertList(run, alerts.slice(0, LISTED_ALERTS)),
    alerts.length > LISTED_ALERTS && hint("The others are in ", all, "."),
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
      doubts(scene, answer),
      tiles([
        tile("Vehicles", "vehicles", whole.vehicles),
        tile("Speed", "speed", whole.speed_km_h, "km/h"),
        tile("Per hour", "per-hour", whole.per_h, unitOf(quantity)),
      ]),
    ),
    alerts.length > 0 && alertSection(run, alerts),
    section("Worst segments", null, ranking(scene, scene.ranked.slice(0, WORST), openSegment)),
    airSection(run, summary.end_s),
    splits(answer),
    exhaustAndWear(answer),
    allTotals(answer),
    grounds(answer),
    downloads(answer),
  ];
}

/** The change in the chosen quantity and measure, with what is doubtful about it. */
export function changeLead(scene, answer, { extent }) {
  const { quantity, measure, summary } = answer;
  const other = extent.whole ? "Compare the time that they share" : "Take each run whole";
  return [
    changeHero(summary.totals[quantity], measuredUnit(quantity, measure)),
    doubts(scene, answer),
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
    h("section.lead", heading(answer), changeLead(scene, answer, question)),
    largestChanges(scene),
    allChanges(answer),
    splits(answer),
    grounds(answer),
    downloads(answer),
  ];
}
