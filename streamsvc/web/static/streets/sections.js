// What is told alike of the whole network, a street and a segment, from an answer's `summary`.

import { choose } from "../core/choices.js";
import { h } from "../core/dom.js";
import { amount, figure, percent, unitFor, words } from "../core/format.js";
import { labelOf, MEASURES, unitOf } from "../core/quantities.js";
import { colourAt } from "../core/scales.js";
import { hint, section, shown, split, table } from "../parts/figures.js";

const SPLITS = { category: "By vehicle category", fuel: "By fuel", stage: "By stage", zone: "By zone" };
const COLOURS = {
  category: { car: "c0", van: "c1", truck: "c2", bus: "c3", coach: "c4", motorcycle: "c5" },
  fuel: { petrol: "c0", electric: "c1", diesel: "c2", cng: "c3", lpg: "c4", "petrol-hybrid": "c5" },
};
const SOURCES = {
  exhaust: { label: "Exhaust", colour: "var(--baseline)" },
  brake: { label: "Brakes", colour: "var(--brake-wear)" },
  tyre: { label: "Tyres", colour: "var(--tyre-wear)" },
  road: { label: "Road", colour: "var(--road-wear)" },
};
const TRAFFIC = {
  distance_km: ["Driven", "km"],
  vehicle_h: ["Time on the road", "h"],
  speed_km_h: ["Speed", "km/h"],
};
const CHANGE_KINDS = ["", "number soft", "number", "number"];
export const ALL_COVERED = 0.9995;
const UNSEEN_CHANGE = 0.0005;

export const cautions = (notes) => notes.map((note) => h("p.caution", note.replace(/ -(?=\d)/g, " −")));

/** Traffic without data adds nothing to an amount, but its distance counts. */
export function coverage({ summary: { sides }, quantity, measure }) {
  const lacking = sides.filter((side) => side.covered_share < ALL_COVERED);
  const part = (side, index) => [
    index > 0 && " and ",
    shown(`covered/${sides.indexOf(side)}`, percent(side.covered_share)),
    index === 0 && " of this traffic",
    sides.length > 1 && ` in “${side.run}”`,
  ];
  const figures =
    sides.length === 1 ? "the figure is" : lacking.length > 1 ? "both are" : "that run's figure is";
  const why = measure === "vehicle_km" ? ": the distance of the rest still counts" : "";
  const effect = lacking.every((side) => side.amount !== null) ? `, so ${figures} too low${why}.` : ".";
  return (
    lacking.length > 0 && h("p.caution", `${labelOf(quantity)} is known for `, lacking.map(part), effect)
  );
}

function nameOf(label, name) {
  if (label === "zone") return name || "Outside the zones";
  if (label === "stage" && name === "none") return "No exhaust";
  const spaced = words(name).replace(/^Euro/, "Euro ").replace("dtemp", "d-TEMP");
  return spaced.replace(/^(cng|lpg|eev)/i, (letters) => letters.toUpperCase());
}

function colourOf(label, name, place) {
  if (!COLOURS[label]) return colourAt("levels", place);
  return `var(--${Object.hasOwn(COLOURS[label], name) ? COLOURS[label][name] : "baseline"})`;
}

function sharesBy(label, rows, { quantity }) {
  const parts = rows.map((row, index) => ({
    ...row,
    label: nameOf(label, row.name),
    colour: colourOf(label, row.name, (index + 1) / rows.length),
  }));
  return split(label, parts, unitOf(quantity));
}

function changesBy(label, rows, { quantity }) {
  const unit = unitOf(quantity);
  return changeTable(
    rows.map((row) => changeRow(`${label}/${row.name}`, nameOf(label, row.name), unit, row)),
  );
}

export function splits(answer) {
  const { summary, quantity, measure } = answer;
  if (!summary.splits.category.length) return null;
  const body = summary.sides.length > 1 ? changesBy : sharesBy;
  const note = [labelOf(quantity), body === changesBy && ` ${MEASURES[measure].title}`];
  const found = Object.keys(SPLITS).filter((label) => summary.splits[label]);
  const lacking = ["fuel", "stage"].filter((label) => !found.includes(label));
  const flags = h("code", lacking.map((label) => `--by-${label}`).join(" "));
  return [
    found.map((label) => section(SPLITS[label], note, body(label, summary.splits[label], answer))),
    lacking.length > 0 &&
      section(
        `By ${lacking.join(" and ")}`,
        null,
        hint("For this split, start the service with ", flags, "."),
      ),
  ];
}

export function exhaustAndWear({ summary, quantity }) {
  const [size, name] = quantity.includes("pm25") ? ["pm25", "PM2.5"] : ["pm10", "PM10"];
  if (!summary.splits[size]) {
    const advice = " to see particles from brakes, tyres and the road.";
    return section(
      "Exhaust against wear",
      null,
      hint("Start the service with ", h("code", "--extra wear"), advice),
    );
  }
  const parts = summary.splits[size].map((row) => ({ ...row, ...SOURCES[row.name] }));
  return summary.sides[0].has_traffic && section("Exhaust against wear", name, split(size, parts, "g"));
}

const quantityButton = (name, chosen) =>
  h(
    "button.link",
    { onclick: () => choose({ quantity: name }), "aria-current": name === chosen },
    labelOf(name),
  );

export function allTotals({ summary, quantity }) {
  const row = ([name, total]) => [
    quantityButton(name, quantity),
    shown(`total/${name}`, amount(total.amount, unitOf(name))),
    total.per_vehicle_km !== null && shown(`per-km/${name}`, amount(total.per_vehicle_km, unitOf(name))),
  ];
  const rows = Object.entries(summary.totals).map(row);
  return (
    summary.sides[0].has_traffic &&
    section("Totals", null, table(["", "In the period", "Per veh-km"], ["", "number", "number soft"], rows))
  );
}

export function changeTone(share) {
  return Math.abs(share ?? 0) < UNSEEN_CHANGE ? "" : share < 0 ? "fall" : "rise";
}

/** A change that begins at nothing is no percentage. */
export const changeText = ({ change, value }) => (change === null && value ? "new" : percent(change, true));

/** Only a study's changes have an `interval`, and say whether they can be told from chance. */
export const intervalText = ({ interval }) => interval.replaceAll("-", "−");
const toneOf = ({ change, changed }) => (changed === false ? "soft" : changeTone(change));

export function certainty(change, name) {
  return [
    change.interval && h("p.soft", "95 % interval ", shown(name, intervalText(change))),
    change.changed === false &&
      change.value !== 0 &&
      h("p", h("b", "No clear change"), ": it may be chance."),
  ].filter(Boolean);
}

/** A change, large, with the two values. */
export function changeHero(change, unit) {
  const [before, after] = ["before", "after"].map((side) =>
    shown(`hero/${side}`, amount(change[side], unit)),
  );
  return [
    h("p.hero", { class: toneOf(change) }, shown("hero/change", changeText(change))),
    certainty(change, "hero/interval"),
    h("p.soft", before, " → ", after),
  ];
}

function changeRow(name, label, unit, change, toned = true) {
  const { name: shownUnit, size } = unitFor(Math.max(Math.abs(change.before), Math.abs(change.after)), unit);
  const cell = (side) => shown(`${side}/${name}`, figure(change[side] === null ? null : change[side] / size));
  return [
    [label, h("small", { "data-unit": true }, shownUnit)],
    cell("before"),
    cell("after"),
    [
      h(
        "b",
        { class: (toned || change.changed === false) && toneOf(change) },
        shown(`change/${name}`, changeText(change)),
      ),
      change.interval ? h("small.interval", shown(`interval/${name}`, intervalText(change))) : null,
    ],
  ];
}

const changeTable = (rows) => table(["", "Baseline", "Scenario", "Change"], CHANGE_KINDS, rows);

export function allChanges({ summary, quantity, measure }) {
  const ofQuantity = ([name, change]) =>
    changeRow(`total/${name}`, quantityButton(name, quantity), unitOf(name), change);
  const ofTraffic = ([name, change]) => changeRow(`traffic/${name}`, ...TRAFFIC[name], change, false);
  const rows = [
    ...Object.entries(summary.totals).map(ofQuantity),
    ...Object.entries(summary.traffic).map(ofTraffic),
  ];
  return section("All changes", MEASURES[measure].title, changeTable(rows));
}
