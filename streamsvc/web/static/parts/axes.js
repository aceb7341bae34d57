// The frame of a chart: from values to pixels, with rules and labels.

import { clock, date, day, hasDate, round } from "../core/format.js";
import { roundUp } from "../core/scales.js";
import { token } from "../core/theme.js";

const DAY_S = 86_400;
const TIME_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200];

export function linear(low, high, fromPx, toPx) {
  const perPx = (high - low || 1) / (toPx - fromPx);
  return {
    low,
    high,
    fromPx,
    toPx,
    px: (value) => fromPx + (value - low) / perPx,
    at: (px) => low + (px - fromPx) * perPx,
  };
}

function multiples(step, { low, high }) {
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: count }, (_, index) => (first + index) * step);
}

const roughStep = (axis, gapPx) =>
  (axis.high - axis.low || 1) / Math.max(1, Math.abs(axis.toPx - axis.fromPx) / gapPx);

export function numberTicks(axis, gapPx, size = 1) {
  return multiples(roundUp(roughStep(axis, gapPx)), axis).map((value) => [value, round(value / size)]);
}

const aheadOfUtc_s = (time_s) => -60 * new Date(1000 * time_s).getTimezoneOffset();

/** The times at which the local clock shows a multiple of the step, also across a change to summer time. */
function localMultiples(step_s, { low, high }) {
  const fits = (ahead_s) =>
    multiples(step_s, { low: low + ahead_s, high: high + ahead_s })
      .map((local_s) => local_s - ahead_s)
      .filter((time_s) => aheadOfUtc_s(time_s) === ahead_s);
  const offsets_s = new Set([0, 0.25, 0.5, 0.75, 1].map((share) => aheadOfUtc_s(low + share * (high - low))));
  return [...offsets_s].flatMap(fits).sort((a, b) => a - b);
}

/** Midnight is labelled with its date, and the first such in a year with the year. */
export function timeTicks(axis) {
  const rough = roughStep(axis, 72);
  const step = TIME_STEPS_S.find((each) => each >= rough) ?? DAY_S * roundUp(rough / DAY_S);
  const time = (time_s) => (step < 60 ? clock(time_s) : clock(time_s).slice(0, -3));
  if (!hasDate(axis.low)) return multiples(step, axis).map((time_s) => [time_s, time(time_s)]);
  let lastYear = null;
  return localMultiples(step, axis).map((time_s) => {
    if ((time_s + aheadOfUtc_s(time_s)) % DAY_S) return [time_s, time(time_s)];
    const year = new Date(1000 * time_s).getFullYear();
    const label = year === lastYear ? day(time_s) : date(time_s);
    lastYear = year;
    return [time_s, label];
  });
}

export function drawAxes(context, x, xTicks, y, yTicks) {
  Object.assign(context, {
    font: `11px ${token("font")}`,
    fillStyle: token("soft"),
    strokeStyle: token("rule"),
  });
  Object.assign(context, { lineWidth: 1, textAlign: "right", textBaseline: "middle" });
  context.beginPath();
  for (const [value, label] of yTicks) {
    const level = Math.round(y.px(value)) + 0.5;
    context.moveTo(x.fromPx, level);
    context.lineTo(x.toPx, level);
    context.fillText(label, x.fromPx - 7, level);
  }
  context.stroke();
  Object.assign(context, { textAlign: "center", textBaseline: "top" });
  let freeFromPx = 0;
  for (const [value, label] of xTicks) {
    const half = context.measureText(label).width / 2;
    const middle = Math.min(Math.max(x.px(value), half), context.canvas.clientWidth - half);
    if (middle - half < freeFromPx) continue;
    context.fillText(label, middle, y.fromPx + 6);
    freeFromPx = middle + half + 4;
  }
}
