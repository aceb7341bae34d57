// What the map and the lists show: a reading for each segment, and the scale that colours them.

import { choices } from "../core/choices.js";
import { h } from "../core/dom.js";
import { unitFor } from "../core/format.js";
import { measuredUnit } from "../core/quantities.js";
import { memo } from "../core/resources.js";
import { changeScale, levelScale, topOf } from "../core/scales.js";
import { theme } from "../core/theme.js";
import { cellGeometry } from "../map/geometry.js";
import { readingsOf } from "./answers.js";

export const UNASSIGNED = "unassigned";

export function sceneOf(runs, { segments, quantity, measure, span }, network) {
  const place = runs.at(-1).name;
  return memo("scene", [segments, span, network, choices.top, theme()], (last) => {
    const readings = readingsOf(segments.columns);
    const geometry = network.shapes.length
      ? network
      : cellGeometry(
          [...network.visited, ...readings.keys()],
          last?.network === network ? last.geometry : null,
        );
    const ranked = [...readings].slice(0, segments.ranked);
    const kind = JSON.stringify([runs.map((run) => run.name), quantity, measure, span]);
    const values = ranked.map(([, each]) => each.value);
    const top = topOf(values, choices.top, last?.kind === kind && last.ranked.length ? last.top : null);
    const scale = (runs.length > 1 ? changeScale : levelScale)(top);
    const multiple = unitFor(scale.high / 5, measuredUnit(quantity, measure));
    return {
      quantity,
      place,
      kind,
      network,
      geometry,
      readings,
      ranked,
      top,
      scale,
      measure,
      multiple,
      comparing: runs.length > 1,
    };
  });
}

/** The street's name if there is one, and the id. */
export function titleOf(scene, name) {
  const shape = scene.geometry.byName.get(name);
  const street = shape?.street || (shape?.junction && "Junction");
  return street ? [h("span.street", street), h("small", name)] : name;
}
