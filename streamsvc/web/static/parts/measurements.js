// What instruments measured: the totals, the part that the model can be compared with, and what each covers.

import { get } from "../core/api.js";
import { h } from "../core/dom.js";
import { amount, duration, figure, moment, percent } from "../core/format.js";
import { labelOf, unitOf } from "../core/quantities.js";
import { resource } from "../core/resources.js";
import { described } from "./channels.js";
import { hint, section, shown, table } from "./figures.js";

const LEAST_SHARE = 0.95; // our assumption of a coverage that needs no second look

export function vehicleSums(run, name, spikes = {}) {
  const load = () => get("measurements", { run: run.name, vehicle: name });
  const listed = run.measured_vehicles.filter((each) => each.vehicle === name);
  const isKnown = listed.length || run.measured_vehicles.length === run.measured_vehicle_count;
  const found = isKnown ? listed : resource("measurements", [run.name, name], run.updated_at, load)?.vehicles;
  if (!found) return section("Measured", "this vehicle", hint("Loading"));
  if (found.length) return sums("this vehicle", found[0].measurements, spikes, spikeWarning);
  const [co2, nox] = ["co2_g_s", "nox_mg_s"].map((column) => h("code", column));
  const advice = hint("No measurements yet. They come as columns such as ", co2, " and ", nox, ".");
  return section("Measured", "this vehicle", advice);
}

/** Nothing, if the run's sums are just those of the vehicle that is shown. */
export function runSums(run, name, spikes = {}) {
  // A run that an earlier release ended has only the pairs.
  const pairs = Object.entries(run.residuals).map(([quantity, paired]) => [quantity, { paired }]);
  const all = { ...Object.fromEntries(pairs), ...run.measurements };
  const own = run.measured_vehicles.find((each) => each.vehicle === name)?.measurements;
  const isNews = Object.keys(all).some((quantity) => !own || all[quantity].total !== own[quantity]?.total);
  return isNews && sums("all vehicles", all, spikes);
}

function spikeWarning([quantity, { readings, channel, value, time_s, total_without }]) {
  const largest = `${figure(value)} ${described(channel)[1]} at ${moment(time_s)}`;
  const which =
    readings > 1 ? `${readings} lone readings, the largest ${largest}` : `one lone reading, ${largest}`;
  const without = shown(`without-spikes/${quantity}`, amount(total_without, unitOf(quantity)));
  const lead = `${labelOf(quantity)} includes ${which}. Without ${readings > 1 ? "them" : "it"}`;
  return h("p.caution", lead, ", the total is about ", without, ".");
}

/** `spikes` are those of the vehicle that is shown. `explain` tells of each under the totals. */
function sums(whose, measurements, spikes, explain) {
  const entries = Object.entries(measurements);
  const spiked = Object.keys(spikes).map(labelOf).join(" and ");
  const reminder =
    spiked && h("p.caution", `The measured ${spiked} may be far off: lone readings count here too.`);
  const marked = (quantity, text) => h("b", { class: quantity in spikes && "caution" }, text);
  const totals = entries
    .filter(([, each]) => each.total != null)
    .map(([quantity, each]) => [
      labelOf(quantity),
      marked(quantity, amount(each.total, unitOf(quantity))),
      ...coverage(each.measured_s, each.measured_share),
    ]);
  const pairs = entries
    .filter(([, each]) => each.paired)
    .map(([quantity, { paired, paired_s, paired_share }]) => [
      labelOf(quantity),
      amount(paired.measured, unitOf(quantity)),
      amount(paired.modelled, unitOf(quantity)),
      marked(quantity, percent(paired.error_share, true)),
      ...coverage(paired_s, paired_share),
    ]);
  return [
    totals.length > 0 &&
      section(
        "Measured",
        whose,
        numbers(["Total", "Coverage", "Time"], totals),
        explain ? Object.entries(spikes).map(explain) : reminder,
      ),
    section(
      "Measured against modelled",
      whose,
      pairs.length > 0 && numbers(["Measured", "Modelled", "Error", "Coverage", "Time"], pairs),
      pairs.length > 0 && explain && reminder,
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
