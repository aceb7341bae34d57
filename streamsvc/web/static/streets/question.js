// The user's choices, made to fit the runs at hand: which quantity, how measured, and over what time.

import { choices, settle } from "../core/choices.js";
import { MEASURES } from "../core/quantities.js";

const FIRST_QUANTITY = "nox_g";
const WINDOWS_PER_SPAN = [1, 5, 15];
const QUICK_CELLS = 4e6;
const seenLive = new Set(); // the names of runs, whose period stays as it was when they stop

/** How many steps of these runs the service can open at short notice. */
export function quickSteps(runs) {
  return Math.min(Math.max(QUICK_CELLS / Math.max(...runs.map((run) => run.segments), 1), 60), 5000);
}

function placeChosen() {
  if (choices.street) return { street: choices.street };
  return choices.segment === null ? {} : { segment: choices.segment };
}

/** `runs` is one run, or a baseline and a scenario. */
export function questionFor(runs, extent, hasLengths) {
  const run = runs.at(-1);
  const quantities = run.stored.quantities.filter((name) =>
    runs.every((each) => each.stored.quantities.includes(name)),
  );
  const hasData = (name) => quantities.includes(name) && runs.some((each) => each.totals[name]);
  const quantity = quantities.includes(choices.quantity)
    ? choices.quantity
    : ([FIRST_QUANTITY, ...quantities].find(hasData) ?? FIRST_QUANTITY);
  const measures = Object.keys(MEASURES).filter((name) => hasLengths || name !== "km_h");
  const measure = measures.includes(choices.measure) ? choices.measure : hasLengths ? "km_h" : "total";

  const { step_s } = extent;
  const spans = WINDOWS_PER_SPAN.map((count) => count * run.window_s);
  if (runs.length === 1 && run.state === "live") seenLive.add(run.name);
  const watching = runs.length === 1 && (seenLive.has(run.name) || choices.at !== null);
  const isLarge = runs.length === 1 && extent.end_s - extent.begin_s > quickSteps(runs) * step_s;
  let span =
    [...spans, "all"].find((each) => String(each) === choices.span) ??
    (watching ? spans[0] : isLarge ? spans.at(-1) : "all");
  settle({ span: watching && run.state !== "live" && choices.at === null ? span : null });
  let at = Number.parseFloat(choices.at);
  if (extent.whole) [span, at] = ["all", NaN];
  const latest = !(at < extent.end_s);
  const end_s = latest ? extent.end_s : Math.max(Math.round(at / step_s) * step_s, extent.begin_s + step_s);
  const begin_s = span === "all" ? extent.begin_s : Math.max(end_s - span, extent.begin_s);
  return {
    quantities,
    quantity,
    measures,
    measure,
    extent,
    step_s,
    spans,
    span,
    latest,
    period: { begin_s, end_s },
    place: placeChosen(),
  };
}
