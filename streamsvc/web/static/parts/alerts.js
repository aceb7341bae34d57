// Thresholds that are exceeded.

import { h } from "../core/dom.js";
import { amount, clock, unitFor } from "../core/format.js";
import { labelOf, MEASURES, unitOf } from "../core/quantities.js";

const excess = (alert) => alert.value / (alert.above || 1);
export const worstFirst = (alerts) => alerts.toSorted((a, b) => excess(b) - excess(a));

export function alertList(alerts, onOpen) {
  const row = (alert) => {
    const label = labelOf(alert.quantity);
    const unit = unitFor(alert.above, unitOf(alert.quantity) + (MEASURES[alert.per]?.per ?? ""));
    return h(
      "li",
      h(
        "button",
        { onclick: () => onOpen(alert.segment) },
        h("span.name", alert.segment),
        h("b", amount(alert.value, unit)),
        h("small", `${label} above ${amount(alert.above, unit)} since ${clock(alert.since_s)}`),
      ),
    );
  };
  return h("ul.alerts", alerts.map(row));
}
