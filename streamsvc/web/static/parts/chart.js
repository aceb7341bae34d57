// Lines over time.

import { freshContext, h } from "../core/dom.js";
import { amount, dayAndClock, unitFor } from "../core/format.js";
import { redraw } from "../core/redraw.js";
import { token } from "../core/theme.js";
import { drawAxes, linear, numberTicks, timeTicks } from "./axes.js";
import { swatch } from "./figures.js";

export const LEFT_PX = 38;
let pointed = null; // the time under the pointer, which all charts mark

/**
 * `series` each have `x`, `y` (null breaks the line), the token of a `colour`, and perhaps a `label` and `filled`.
 * `from` and `to` are the times shown, and `band` two times to set off.
 */
export function chart(title, unit, series, { from, to, band }) {
  const multiple = unitFor(Math.max(...extremes(series).map(Math.abs)), unit);
  const across = (canvas) => linear(from, to, LEFT_PX, canvas.clientWidth - 2);
  const point = (time) => {
    pointed = time;
    redraw();
  };
  const picture = h("canvas", {
    role: "img",
    "aria-label": `${title} over time`,
    onpointermove: (event) => point(across(event.target).at(Math.max(event.offsetX, LEFT_PX))),
    onpointerleave: () => point(null),
    after(canvas) {
      const context = freshContext(canvas);
      const [x, y] = [across(canvas), upward(series, canvas)];
      drawAxes(context, x, timeTicks(x), y, numberTicks(y, 22, multiple.size));
      drawSeries(context, series, x, y, band);
      if (pointed !== null) drawBand(context, x, y, [pointed, pointed], token("soft"));
    },
  });
  const key = (each) => {
    const reading = pointed === null ? each.label : amount(nearest(each, pointed), unit);
    return reading && swatch(each.colour, reading);
  };
  const aside = pointed === null ? multiple.name : `at ${dayAndClock(pointed)}`;
  return h("figure.chart", h("figcaption", h("b", title, h("small", aside)), series.map(key)), picture);
}

function extremes(series) {
  const values = series.flatMap((each) => each.y).filter(Number.isFinite);
  return [values.reduce((a, b) => Math.min(a, b), 0), values.reduce((a, b) => Math.max(a, b), 0)];
}

/** An axis that holds zero and all the values, above the time labels. */
export function upward(series, canvas) {
  const [low, high] = extremes(series);
  return linear(low, high > low ? high * 1.06 : 1, canvas.clientHeight - 19, 6);
}

function nearest({ x, y }, time) {
  const distance = (index) => Math.abs(x[index] - time);
  return y[x.reduce((best, _, index) => (distance(index) < distance(best) ? index : best), 0)];
}

function drawBand(context, x, y, times, colour) {
  const [left, right] = times.map((time) => Math.min(Math.max(x.px(time), x.fromPx), x.toPx));
  context.fillStyle = colour;
  context.fillRect(left, 0, Math.max(right - left, 1), y.fromPx);
}

export function drawSeries(context, series, x, y, band) {
  if (band) drawBand(context, x, y, band, token("band"));
  for (const each of series) {
    const colour = token(each.colour);
    const wash = context.createLinearGradient(0, y.toPx, 0, y.fromPx);
    wash.addColorStop(0, `${colour}55`);
    wash.addColorStop(1, `${colour}08`);
    Object.assign(context, { strokeStyle: colour, fillStyle: wash, lineWidth: 1.5 });
    for (const stretch of stretches(each, x, y)) {
      context.beginPath();
      for (const point of [stretch[0], ...stretch]) context.lineTo(...point);
      context.lineTo(stretch.at(-1)[0] + 0.1, stretch.at(-1)[1]); // so that a lone point shows
      context.stroke();
      context.lineTo(stretch.at(-1)[0], y.px(0));
      context.lineTo(stretch[0][0], y.px(0));
      if (each.filled) context.fill();
    }
  }
}

function stretches(series, x, y) {
  const all = [[]];
  series.y.forEach((value, index) => {
    const time = series.x[index];
    if (Number.isFinite(value) && time >= x.low && time <= x.high) all.at(-1).push([x.px(time), y.px(value)]);
    else if (all.at(-1).length) all.push([]);
  });
  return all.filter((stretch) => stretch.length);
}
