// Lanes and pieces: where they lie beside a road's line, and painting them.

import { colourAt } from "../core/scales.js";
import { token } from "../core/theme.js";
import { overlap, shape, within } from "./geometry.js";
import { GLOWS_FROM, LANE_M, paintRoads, SHADES } from "./roads.js";

/**
 * From rows of `figures/pieces`: their `shapes`, and the `roads` that they divide, by name.
 * A road's line is the middle of its lanes for motors, and the network does not say which those are. Footways
 * and cycleways come first among the lanes, so the road is taken to begin with the first that has traffic.
 */
export function piecesOf(rows, { byName }) {
  const [shapes, roads] = [[], new Map()];
  for (const [name, own] of Map.groupBy(rows, (row) => row.segment)) {
    const road = byName.get(name);
    if (!road) continue;
    const first = own.reduce((least, row) => Math.min(least, row.lane_index), Infinity);
    const lanes = road.lanes - Math.max(first, 0);
    roads.set(name, { ...road, lanes, inLanes: first >= 0 });
    for (const { line_m, ...reading } of own) {
      const aside_m = reading.lane ? ((lanes - 1) / 2 - (reading.lane_index - first)) * LANE_M : 0;
      const facts = { segment: name, junction: road.junction, lanes, isLane: Boolean(reading.lane) };
      shapes.push(shape({ ...facts, aside_m, reading }, line_m));
    }
  }
  return { shapes, roads };
}

/** Like `paintRoads`. Beyond the `box` that the pieces were loaded for, roads have their own colours. */
export function paintDivided(context, glow, scene, pen) {
  const { shapes, roads, box } = scene.pieces;
  const inView = pen.camera.box(20);
  if (!within(inView, box))
    clipped([context, glow], pen, [box, inView], () => paintRoads(context, glow, scene, pen));
  const visible = shapes.filter((each) => overlap(each.box, pen.camera.box(20 + 4 * pen.lanePx)));
  const near = scene.geometry.shapes.filter((each) => overlap(each.box, inView));
  const ground = {
    geometry: { shapes: near.map((each) => roads.get(each.segment) ?? each) },
    readings: { get: (name) => (roads.has(name) ? undefined : scene.readings.get(name)) },
    scale: scene.scale,
  };
  clipped([context, glow], pen, [box], () => {
    paintRoads(context, glow, ground, pen);
    paintPieces(context, glow, visible, scene.scale, pen);
  });
}

/** To what lies in an odd number of the boxes. */
function clipped(contexts, pen, boxes, paint) {
  const path = new Path2D();
  for (const [west, south, east, north] of boxes) {
    path.rect(
      ...pen.pixel([west, north]),
      (east - west) * pen.camera.scale,
      (north - south) * pen.camera.scale,
    );
  }
  for (const context of contexts) {
    context.save();
    context.clip(path, "evenodd");
  }
  paint();
  for (const context of contexts) context.restore();
}

function paintPieces(context, glow, shapes, scale, pen) {
  const shadeOf = ({ reading }) =>
    reading.value === null ? -1 : Math.round(scale.place(reading.value) * SHADES);
  const alike = Map.groupBy(
    shapes,
    (each) => `${shadeOf(each)} ${each.junction} ${each.isLane || each.lanes}`,
  );
  const batches = [...alike.values()].map((batch) => {
    const shade = shadeOf(batch[0]);
    return { batch, shade, weight: shade < 0 ? 0 : scale.weight(shade / SHADES) };
  });
  const layer = ({ batch, weight }) => weight + (batch[0].junction ? 0 : 2);
  context.lineCap = "butt";
  for (const { batch, shade, weight } of batches.sort((a, b) => layer(a) - layer(b))) {
    const strokeStyle = shade < 0 ? token("unknown") : colourAt(scale.ramp, shade / SHADES);
    const lineWidth = pen.width(batch[0], weight);
    context.setLineDash(shade < 0 ? [2, 3] : []);
    pen.trace(Object.assign(context, { strokeStyle, lineWidth }), batch);
    context.stroke();
    if (weight < GLOWS_FROM || batch[0].junction) continue;
    pen.trace(
      Object.assign(glow, { strokeStyle, lineWidth: lineWidth + 7, globalAlpha: weight ** 2 }),
      batch,
    );
    glow.stroke();
  }
}
