// From values to colours. The ramps in theme.css change steadily in lightness, so they need no colour vision.

import { token } from "./theme.js";

const TOP_QUANTILE = 0.99;

export function roundUp(value, multiples = [1, 2, 5, 10]) {
  const decade = 10 ** Math.floor(Math.log10(value));
  const rounded = decade * multiples.find((multiple) => multiple * decade >= value * (1 - 1e-9));
  return Number(rounded.toPrecision(12));
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** At a place from 0 to 1 along a ramp. */
export function colourAt(ramp, place) {
  const stops = token(ramp).match(/\w{6}/g);
  const along = clamp(place, 0, 1) * (stops.length - 1);
  const index = Math.min(Math.floor(along), stops.length - 2);
  const channels = [0, 2, 4].map((at) => {
    const [from, to] = [index, index + 1].map((stop) => parseInt(stops[stop].slice(at, at + 2), 16));
    return Math.round(from + (to - from) * (along - index));
  });
  return `rgb(${channels})`;
}

/** A change that a study cannot tell from chance has the grey of none. */
export const placeOf = ({ value, changed }, scale) => scale.place(changed === false ? 0 : value);

/** By the square root: hot spots stand out, and side streets still differ from one another. */
export function levelScale(high) {
  const place = (value) => Math.sqrt(clamp(value / high, 0, 1));
  const ticks = [0, 0.05, 0.2, 0.5, 1].map((share) => share * high);
  return { ramp: "levels", high, place, weight: (at) => at, ticks };
}

/** The same to both sides of no change. */
export function changeScale(high) {
  const place = (value) => 0.5 + (Math.sign(value) * Math.sqrt(Math.min(Math.abs(value) / high, 1))) / 2;
  const ticks = [-1, -0.25, 0, 0.25, 1].map((share) => share * high);
  return { ramp: "changes", high, place, weight: (at) => Math.abs(2 * at - 1), ticks, signed: true };
}

/**
 * A round top for a scale, which a few outliers may exceed. The first of the `earlier` ones that roughly fits
 * is kept, so that a colour means the same from one moment to the next, and to whoever opens a link.
 */
export function topOf(values, ...earlier) {
  const sorted = Float64Array.from(values.filter(Boolean), Math.abs).sort();
  const kept = earlier.map(Number).filter((each) => each > 0 && Number.isFinite(each));
  const top = sorted[Math.round(TOP_QUANTILE * (sorted.length - 1))] ?? kept[0] ?? 1;
  return kept.find((each) => top > each / 3 && top < 1.3 * each) ?? roundUp(top, [1, 2, 3, 4, 6, 8, 10]);
}
