// Painting the segments. Those that look alike are one path, so 20,000 of them cost some dozens of strokes.

import { colourAt, placeOf } from "../core/scales.js";
import { token } from "../core/theme.js";
import { overlap } from "./geometry.js";

export const SHADES = 24;
export const GLOWS_FROM = 0.45;
export const LANE_M = 3.2;
export const MOST_LANES = 4;
const GAPS_FROM_PX_PER_M = 0.06; // between cells

/** Line widths and offsets at one zoom. */
export class Pen {
  constructor(camera, geometry) {
    this.camera = camera;
    this.unit = Math.min(Math.max((geometry.usualLength_m * camera.scale) / 36, 0.3), 1.3);
    this.lanePx = LANE_M * camera.scale;
  }

  /** `weight` is from 0 to 1. From close up, a road has its true width. */
  width({ lanes, junction, isLane, inLanes }, weight) {
    if (isLane || inLanes) return this.lanePx * ((isLane ? 1 : lanes) - (junction ? 0.45 : 0.1));
    const far = this.unit * (1.5 + 2.8 * weight) * (junction ? 0.6 : 1);
    return Math.max(far, 0.85 * this.lanePx * (junction ? 0.7 : Math.min(lanes || 1, MOST_LANES)));
  }

  /** To the right, which keeps the two directions apart. A simulator's lanes lie side by side already. */
  shift_m({ lanes, cell, aside_m = 0 }) {
    if (cell) return 0;
    const [wanted, half] = [2 * this.unit, this.lanePx / 2];
    return aside_m + (lanes ? Math.max(wanted - 1.5 * half, 0) : Math.max(wanted, half)) / this.camera.scale;
  }

  pixel = ([x, y]) => [this.camera.screenX(x), this.camera.screenY(y)];

  trace(context, shapes) {
    const { screenX, screenY } = this.camera;
    context.beginPath();
    for (const shape of shapes) {
      const [{ points, normals }, shift] = [shape, this.shift_m(shape)];
      for (let at = 0; at < points.length; at += 2) {
        const left = screenX(points[at] + shift * normals[at]);
        const top = screenY(points[at + 1] + shift * normals[at + 1]);
        if (at) context.lineTo(left, top);
        else context.moveTo(left, top);
      }
    }
  }
}

function batchesOf({ geometry, readings, scale }, pen) {
  const batches = new Map();
  const inView = pen.camera.box(20);
  const trueWidths = pen.lanePx * MOST_LANES > 1.5 * pen.unit;
  for (const shape of geometry.shapes) {
    if (!overlap(shape.box, inView)) continue;
    const reading = readings.get(shape.segment);
    // Below the shades: -1 has traffic but no value, -2 has no traffic, and -3 is not for motor vehicles.
    let shade = shape.motor_traffic ? -2 : -3;
    if (reading) shade = reading.value === null ? -1 : Math.round(placeOf(reading, scale) * SHADES);
    const lanes = shape.inLanes ? MOST_LANES + shape.lanes : Math.min(shape.lanes || 1, MOST_LANES);
    const key = 1000 * shade + 500 * Boolean(shape.junction) + (trueWidths ? lanes : 0);
    if (!batches.has(key))
      batches.set(key, { shade, weight: shade < 0 ? 0 : scale.weight(shade / SHADES), shapes: [] });
    batches.get(key).shapes.push(shape);
  }
  const layer = ({ shade, weight, shapes }) => (shade < 0 ? shade : weight + (shapes[0].junction ? 0 : 2));
  return [...batches.values()].sort((a, b) => layer(a) - layer(b));
}

/** `glow` is a coarse canvas under the sharp one, which the style sheet blurs. */
export function paintRoads(context, glow, scene, pen) {
  const batches = batchesOf(scene, pen);
  if (pen.unit < 0.6) Object.assign(context, { lineCap: "butt", lineJoin: "bevel" }); // much quicker
  for (const { shade, weight, shapes } of batches) {
    const colour =
      shade < 0 ? token(["path", "road", "unknown"][shade + 3]) : colourAt(scene.scale.ramp, shade / SHADES);
    // In a study, grey also stands for what may be chance, so a road without traffic is a hairline.
    const isThin = shade === -3 || (shade === -2 && scene.tested);
    const width = isThin ? 0.8 * pen.unit : pen.width(shapes[0], shade === -2 ? -0.1 : weight);
    context.setLineDash(shade === -1 ? [width, 2.5 * width] : []);
    paint(context, pen, shapes, colour, width);
    if (weight > GLOWS_FROM && !shapes[0].junction) {
      glow.globalAlpha = weight ** 2;
      paint(glow, pen, shapes, colour, width + 7 * pen.unit);
    }
  }
}

function paint(context, pen, shapes, colour, width) {
  Object.assign(context, { strokeStyle: colour, fillStyle: colour, lineWidth: shapes[0].cell ? 1 : width });
  pen.trace(context, shapes);
  if (shapes[0].cell) {
    context.fill();
    if (pen.camera.scale > GAPS_FROM_PX_PER_M) context.strokeStyle = token("ground");
  }
  context.stroke();
}
