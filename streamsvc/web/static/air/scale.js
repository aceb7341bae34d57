// From concentrations to colours: one ramp from the background up to the limit, and another above it.

import { h } from "../core/dom.js";
import { clock, figure, round } from "../core/format.js";
import { AIR_LABELS } from "../core/quantities.js";
import { colourAt } from "../core/scales.js";

export const UNIT = "µg/m³";
const BELOW = 0.72; // of the key's length
const STOPS = 48;
const PERIODS = { hour: "hourly", day: "daily", year: "annual" };

const clamp = (share) => Math.min(Math.max(share, 0), 1);

export const limitName = ({ standard, averaging, name }) =>
  `${standard} ${PERIODS[averaging]} ${name.startsWith("who") ? "guideline" : "limit"}`;

export const hasBackground = (shown) => shown.background_ug_m3 !== null;
export const airTitle = (shown) => AIR_LABELS[shown.pollutant] + (hasBackground(shown) ? "" : " from roads");

/** `added` is how far above the background the colours reach where there is no limit. */
export function airScale({ background_ug_m3, limit }, added) {
  const floor = background_ug_m3 ?? 0;
  const turn = limit ? Math.max(limit.ug_m3, floor) : floor + added;
  const [top, below] = limit ? [2 * turn, limit.ug_m3 < floor ? 0 : BELOW] : [turn, 1];
  const place = (value) =>
    limit && value > limit.ug_m3
      ? below + (1 - below) * Math.max(clamp((value - turn) / (top - turn)), 1e-6)
      : below * Math.sqrt(clamp((value - floor) / (turn - floor) || 0));
  const isAbove = (at) => at > below || below === 0;
  const colour = (at) =>
    isAbove(at) ? colourAt("air-above", (at - below) / (1 - below)) : colourAt("air-below", at / below);
  // The background alone leaves the ground to be seen, unless it is above the limit already.
  const opacity = (at) => (isAbove(at) ? 0.6 + 0.35 * at : 0.85 * clamp((2.6 * at) / below));
  const middle = floor + (turn - floor) / 4;
  const ticks = new Set([floor, ...(below > 0 && turn > floor ? [middle, turn] : []), top]);
  return { place, colour, opacity, below, top, limit, ticks: [...ticks] };
}

/** It gives the surface's own time, which on a live run may be a little behind the panel's. */
export function airKey(shown, scale) {
  const stop = (at) => `${scale.colour(at).replace(")", `,${scale.opacity(at)})`)} ${100 * at}%`;
  const places = Array.from({ length: STOPS + 1 }, (_, index) => index / STOPS);
  const stops = [...places, scale.below, Math.min(scale.below + 1e-3, 1)].sort((a, b) => a - b).map(stop);
  const tick = (value) =>
    h(
      "span",
      { style: { left: `${100 * scale.place(value)}%` }, class: value === scale.limit?.ug_m3 && "limit" },
      figure(Number(value.toPrecision(3))),
      value === scale.top && "+",
    );
  return h(
    "div.ramp.air",
    h("p", h("b", airTitle(shown)), UNIT),
    h("i", { style: { background: `linear-gradient(90deg, ${stops})` } }),
    h("div.ticks", scale.ticks.map(tick)),
    h(
      "p.basis",
      `${clock(shown.data_begin_s)} – ${clock(shown.data_end_s)}${shown.what_if ? ", what-if" : ""}. `,
      hasBackground(shown) ? "With background. " : "Without background. ",
      scale.limit && `${limitName(scale.limit)}: ${round(scale.limit.ug_m3)}, for comparison only.`,
    ),
  );
}
