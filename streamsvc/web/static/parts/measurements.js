// What instruments measured: the totals, the part that the model can be compared with, and what each covers.

import { get } from "../core/api.js";
import { h } from "../core/dom.js";
import { amount, duration, percent } from "../core/format.js";
import { labelOf, unitOf } from "../core/quantities.js";
import { resource } from "../core/resources.js";
import { hint, section, table } from "./figures.js";

const LEAST_SHARE = 0.95; // our assumption of a coverage that needs no second look

export function vehicleSums(run, name) {
  const load = () => get("measurements", { run: run.name, vehicle: name });
  const listed = run.measured_vehicles.filter((each) => each.vehicle === name);
  const isKnown = listed.length || run.measured_vehicles.length === run.measured_vehicle_count;
  const found = isKnown ? listed : resource("measurements", [run.name, name], run.updated_at, load)?.vehicles;
  if (!found) return section("Measured", "this vehicle", hint("Loading"));
  if (found.length) return sums("this vehicle", found[0].measurements);
  const [co2, nox] = ["co2_g_s", "nox_mg_s"].map((column) => h("code", column));
  const advice = hint("No measurements yet. They come as columns such as ", co2, " and ", nox, ".");
  return section("Measured", "this vehicle", advice);
}

/** Nothing, if the run's sums are just those of the vehicle that is shown. */
export function runSums(run, shown) {
  // A run that an earlier release ended has only the pairs.
  const pairs = Object.entries(run.residuals).map(([quantity, paired]) => [quantity, { paired }]);
  const all = { ...Object.fromEntries(pairs), ...run.measurements };
  const own = run.measured_vehicles.find((each) => each.vehicle === shown)?.measurements;
  const isNews = Object.keys(all).some((quantity) => !own || all[quantity].total !== own[quantity]?.total);
  return isNews && sums("all vehicles", all);
}

function sums(whose, measurements) {
  const entries = Object.entries(measurements);
  const totals = entries
    .filter(([, each]) => each.total != null)
    .map(([quantity, each]) => [
      labelOf(quantity),
      h("b", amount(each.total, unitOf(quantity))),
      ...coverage(each.measured_s, each.measured_share),
    ]);
  const pairs = entries
    .filter(([, each]) => each.paired)
    .map(([quantity, { paired, paired_s, paired_share }]) => [
      labelOf(quantity),
      amount(paired.measured, unitOf(quantity)),
      amount(paired.modelled, unitOf(quantity)),
      h("b", percent(paired.error_share, true)),
      ...coverage(paired_s, paired_share),
    ]);
  return [
    totals.length > 0 && section("Measured", whose, numbers(["Total", "Coverage", "Time"], totals)),
    section(
      "Measured against modelled",
      whose,
      pairs.length > 0 && numbers(["Measured", "Modelled", "Error", "Coverage", "Time"], pairs),
      hint(
        pairs.length
          ? "Only the steps that have both a reading and a modelled rate."
          : "No step has both a reading and a modelled rate yet. The model needs a speed in the same sample.",
      ),
    ),
  ];
}

const numbers = (headings, rows) =>
  table(
    ["", ...headings],
    ["", ...headings.map((each) => (each === "Time" ? "number minor" : "number"))],
    rows,
  );

const coverage = (seconds, share) => [
  h("span", { class: share != null && share < LEAST_SHARE ? "caution" : "" }, percent(share)),
  share == null ? "–" : duration(seconds),
];
