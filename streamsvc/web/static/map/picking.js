// What lies under the pointer.

import { distanceTo, overlap } from "./geometry.js";

const PIECE_REACH_PX = 3;
const HANDICAP_PX = 3; // of a junction's interior, and of a road without traffic

/** The piece at a pixel, or else the nearest segment within reach, or null. */
export function shapeAt({ geometry, readings, pieces }, pen, pixel, reachPx) {
  const [x, y] = pen.camera.place(...pixel);
  const nearest = (shapes, withinPx) => {
    const around_m = (withinPx + 4 * pen.lanePx) / pen.camera.scale; // outer lanes lie beside the line
    const around = [x - around_m, y - around_m, x + around_m, y + around_m];
    let [best, leastPx] = [null, withinPx];
    for (const shape of shapes) {
      if (!overlap(shape.box, around)) continue;
      const busy = readings.has(shape.segment);
      if (!busy && !shape.motor_traffic) continue;
      const handicapPx = HANDICAP_PX * (Boolean(shape.junction) + !busy);
      const distancePx = distanceTo(shape, x, y, pen.shift_m(shape)) * pen.camera.scale + handicapPx;
      if (distancePx < leastPx) [best, leastPx] = [shape, distancePx];
    }
    return best;
  };
  const piece = pieces && nearest(pieces.shapes, PIECE_REACH_PX + pen.lanePx);
  return piece ?? nearest(geometry.shapes, reachPx + pen.lanePx);
}
