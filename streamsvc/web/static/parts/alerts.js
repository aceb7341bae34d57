// Thresholds, and those that are exceeded.

import { choices, choose } from "../core/choices.js";
import { h } from "../core/dom.js";
import { amount, counted, moment, period, round, unitFor } from "../core/format.js";
import { AIR_LABELS, labelOf, MEASURES, unitOf } from "../core/quantities.js";
import { geometryOf } from "../streets/answers.js";
import { titleOf } from "../streets/scene.js";
import { pill } from "./figures.js";

const SHORT_M = 20; // the least length that the service divides an alert's amount by

const excess = (alert) => alert.value / (alert.above || 1);

/** A run's alerts. Those inside junctions come last, as they are no streets. */
export function worstFirst(run) {
  const geometry = run.alerts.length > 0 ? geometryOf([run]) : null;
  const isInside = ({ receptor, segment }) =>
    !receptor && Boolean(geometry?.byName.get(segment)?.junction ?? segment.startsWith(":"));
  return run.alerts.toSorted((a, b) => isInside(a) - isInside(b) || excess(b) - excess(a));
}

/** Null unless the quantity is a concentration. */
const airOf = (quantity) => quantity.match(/^(?<road>road_)?(?<pollutant>.*)_ug_m3$/)?.groups ?? null;

function labelAndUnit({ quantity, per }) {
  const air = airOf(quantity);
  if (!air) return [labelOf(quantity), unitOf(quantity) + (MEASURES[per]?.per ?? "")];
  return [AIR_LABELS[air.pollutant] + (air.road ? " from the roads" : ""), "µg/m³"];
}

/** The words for an alert's or a threshold's two levels, and their unit. */
function levelsOf(rule) {
  const [label, plainUnit] = labelAndUnit(rule);
  const unit = unitFor(rule.above, plainUnit);
  const level = (value) => `${round(value / unit.size)} ${unit.name}`.trim();
  return {
    unit,
    raises: `${label} above ${level(rule.above)}`,
    clears: `Clears at ${level(rule.clear_below)}`,
  };
}

/** Shows what was judged: the alert's own place, quantity, measure and window. */
function open(run, { segment, receptor, quantity, per, begin_s, end_s }) {
  const shown = receptor
    ? { segment: null, air: airOf(quantity).pollutant, limit: null, wind: null }
    : { segment, air: null, quantity, measure: per === "window" ? "total" : per };
  const area = segment === choices.segment ? choices.area : null; // elsewhere, it may lie out of sight
  const at = end_s < run.stored.end_s ? end_s : null;
  choose({ area, view: "map", at, span: Number((end_s - begin_s).toFixed(6)), receptor, ...shown });
}

export const alertsTitle = ({ state }) =>
  ({ live: "Alerts now", silent: "Alerts when the run fell silent" })[state] ?? "Alerts at the run's end";

export function alertList(run, alerts) {
  const geometry = geometryOf([run]);
  const row = (alert) => {
    const { unit, raises, clears } = levelsOf(alert);
    const { receptor, segment, begin_s, end_s, data_since_s } = alert;
    const isShort = !receptor && alert.per === "km_h" && geometry?.byName.get(segment)?.length_m < SHORT_M;
    const doubt = alert.stale
      ? ", on stale weather or background"
      : isShort
        ? `, as if ${SHORT_M} m long`
        : "";
    return h(
      "li",
      h(
        "button",
        { onclick: () => open(run, alert) },
        h("span.name", receptor ?? (geometry ? titleOf({ geometry }, segment) : segment)),
        h("b", { "data-figure": "alert" }, amount(alert.value, unit)),
        h("small", `In ${period(Math.max(begin_s, data_since_s ?? begin_s), end_s)}${doubt}.`),
        h("small", `${raises} since ${moment(data_since_s)}. ${clears}.`),
      ),
    );
  };
  return h("ul.alerts", alerts.map(row));
}

export function thresholdList(thresholds) {
  const row = (threshold) => {
    const { pattern, quantity, per, places, trouble } = threshold;
    const { raises, clears } = levelsOf(threshold);
    const noun = airOf(quantity) ? "receptor" : "segment";
    const reach = places > 0 && h("small", counted(places, noun));
    return h(
      "li",
      h("span.name", pattern === "*" ? `Any ${noun}` : pattern, reach),
      trouble ? pill("not armed", "warn") : pill("armed", "good"),
      h("small", `${raises}${per === "window" ? " in a window" : ""}. ${clears}.`),
      trouble && h("small.caution", `It can raise no alert: ${trouble}.`),
    );
  };
  return h("ul.thresholds", thresholds.map(row));
}
