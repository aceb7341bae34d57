// Segments as bars, in the map's colours.

import { choices } from "../core/choices.js";
import { h } from "../core/dom.js";
import { figure, plus } from "../core/format.js";
import { colourAt, placeOf } from "../core/scales.js";
import { hint, shown } from "../parts/figures.js";
import { titleOf } from "./scene.js";
import { changeText } from "./sections.js";

const largest = (entries) => Math.max(0, ...entries.map(([, each]) => Math.abs(each.value)));

/** `entries` are names with readings. The bars are drawn to the scale of those `among`. */
export function ranking(scene, entries, onOpen, among = entries) {
  if (!entries.length) return hint(scene.tested ? "None that is clear." : "None in this period.");
  const top = largest(among);
  const { multiple } = scene;
  const row = ([name, { value, change, changed }]) =>
    h(
      "li",
      h(
        "button",
        { onclick: () => onOpen(name), "aria-current": name === choices.segment },
        h("span.name", titleOf(scene, name)),
        scene.comparing && h("span.soft", shown(`ranked-change/${name}`, changeText({ value, change }))),
        h(
          "b",
          shown(
            `ranked/${name}`,
            scene.comparing && plus(value),
            figure(value / multiple.size),
            h("small", ` ${multiple.name}`),
          ),
        ),
        h("i", {
          style: {
            width: `${(100 * Math.abs(value)) / top || 0}%`,
            background: colourAt(scene.scale.ramp, placeOf({ value, changed }, scene.scale)),
          },
        }),
      ),
    );
  return h("ol.ranking", entries.map(row));
}
