// What lies over the roads and moves: traffic, alerts, and the segments under the pointer and chosen.

import { token } from "../core/theme.js";
import { overlap, pointAlong } from "./geometry.js";
import { MOST_LANES } from "./roads.js";

const MOST_DOTS = 2500;
const GAP_PX = 7;
const LANES_FROM_PX = 3.5;
const TIME_LAPSE = 3;
const GOLDEN = 0.618_034; // its multiples spread evenly, so a further dot leaves the others in place
const PULSE_S = 1.8;

/** Dots in the mean number and at the mean speed of each segment's traffic. They are not single vehicles. */
export class Flow {
  #phases = new WeakMap();
  #streams = [];

  arrange({ geometry, readings, scale }, pen) {
    const inView = pen.camera.box();
    const busy = geometry.shapes.filter(
      (shape) => readings.has(shape.segment) && !shape.cell && overlap(shape.box, inView),
    );
    const share = Math.min(
      1,
      MOST_DOTS / busy.reduce((sum, shape) => sum + readings.get(shape.segment).vehicles, 0),
    );
    this.#streams = busy.flatMap((shape) => {
      const { vehicles, value, speed_km_h } = readings.get(shape.segment);
      const [length_m, level] = [shape.along.at(-1), scale.place(value)];
      const lot = (length_m * 1000 * GOLDEN) % 1; // rounds a part of a vehicle up or down, always alike
      const lanes = pen.lanePx > LANES_FROM_PX ? Math.min(shape.lanes || 1, MOST_LANES) : 1;
      const dots = Math.floor(
        Math.min(share * vehicles, (lanes * length_m * pen.camera.scale) / GAP_PX) + lot,
      );
      const radius = Math.min(0.26 * pen.width(shape, level), Math.max(pen.lanePx / 4, 1.4));
      const lapsPerS = (TIME_LAPSE * speed_km_h) / 3.6 / length_m;
      return dots
        ? { shape, lot, lanes, dots, radius, lapsPerS, colour: level > 0.7 ? "dot-high" : "dot-low" }
        : [];
    });
  }

  paint(context, pen, elapsed_s) {
    const paths = { "dot-low": new Path2D(), "dot-high": new Path2D() };
    for (const { shape, lot, lanes, dots, radius, lapsPerS, colour } of this.#streams) {
      const phase = ((this.#phases.get(shape) ?? 7 * lot) + elapsed_s * lapsPerS) % 1;
      this.#phases.set(shape, phase);
      for (let dot = 0; dot < dots; dot++) {
        const aside_m =
          pen.shift_m(shape) + (((dot % lanes) - (lanes - 1) / 2) * 0.8 * pen.lanePx) / pen.camera.scale;
        disc(
          paths[colour],
          pen.pixel(pointAlong(shape, ((phase + dot * GOLDEN) % 1) * shape.along.at(-1), aside_m)),
          radius,
        );
      }
    }
    for (const [colour, path] of Object.entries(paths)) {
      context.fillStyle = token(colour);
      context.fill(path);
    }
  }
}

function disc(path, [left, top], radius) {
  path.moveTo(left + radius, top);
  path.arc(left, top, radius, 0, 2 * Math.PI);
}

/** One outline around the shapes, which leaves their own colours to be seen. */
export function paintOutline(context, pen, shapes, colour) {
  const inView = shapes.filter((shape) => overlap(shape.box, pen.camera.box(40)));
  const allLanesPx = (shape) => (shape.isLane ? 0 : (shape.lanes ?? 0) * pen.lanePx);
  const widthOf = (shape) => (shape.cell ? 0 : Math.max(pen.width(shape, 1), allLanesPx(shape)) + 3);
  const byWidth = Map.groupBy(inView, widthOf);
  const stroke = (widerPx, style) => {
    for (const [widthPx, alike] of byWidth) {
      pen.trace(context, alike);
      Object.assign(context, style, { lineWidth: widthPx + widerPx });
      context.stroke();
    }
  };
  stroke(16, { strokeStyle: colour, globalAlpha: 0.18 });
  stroke(4, { globalAlpha: 1 });
  if (!byWidth.has(0)) stroke(0, { globalCompositeOperation: "destination-out", strokeStyle: "#000" });
  context.globalCompositeOperation = "source-over";
}

export function paintAlerts(context, pen, shapes, time_s) {
  const wave = (time_s / PULSE_S) % 1;
  const spots = shapes.map((shape) =>
    pen.pixel(pointAlong(shape, shape.along.at(-1) / 2, pen.shift_m(shape))),
  );
  const discs = (radius) => {
    context.beginPath();
    for (const spot of spots) disc(context, spot, radius);
  };
  Object.assign(context, { fillStyle: token("alert"), strokeStyle: token("ground"), lineWidth: 2 });
  context.globalAlpha = 0.45 * (1 - wave);
  discs(8 + 13 * wave);
  context.fill();
  context.globalAlpha = 1;
  discs(8);
  context.fill();
  context.stroke();
  Object.assign(context, { fillStyle: "#fff", font: `700 11px ${token("font")}`, textAlign: "center" });
  for (const [left, top] of spots) context.fillText("!", left, top + 4);
}
