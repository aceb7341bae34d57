// Thresholds, and those that are exceeded.

import { choices, choose } from "../core/choices.js";
import { h } from "../core/dom.js";
import { amount, counted, moment, round, unitFor } from "../core/format.js";
import { AIR_LABELS, labelOf, MEASURES, unitOf } from "../core/quantities.js";
import { pill } from "./figures.js";

const excess = (alert) => alert.value / (alert.above || 1);
export const worstFirst = (alerts) => alerts.toSorted((a, b) => excess(b) - excess(a));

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

/** Shows what was judged: the alert's own place, quantity and measure, over one window. */
function open({ segment, receptor, quantity, per, begin_s, end_s }) {
  const shown = receptor
    ? { segment: null, air: airOf(quantity).pollutant, limit: null, wind: null }
    : { segment, air: null, quantity, measure: per === "window" ? "total" : per };
  const area = segment === choices.segment ? choices.area : null; // elsewhere, it may lie out of sight
  choose({ area, view: "map", at: null, span: Number((end_s - begin_s).toFixed(6)), receptor, ...shown });
}

export function alertList(alerts) {
  const row = (alert) => {
    const { unit, raises, clears } = levelsOf(alert);
    const doubt = alert.stale ? ", on stale weather or background" : "";
    return h(
      "li",
      h(
        "button",
        { onclick: () => open(alert) },
        h("span.name", alert.receptor ?? alert.segment),
        h("b", { "data-figure": "alert" }, amount(alert.value, unit)),
        h("small", `${raises} since ${moment(alert.data_since_s)}${doubt}. ${clears}.`),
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
