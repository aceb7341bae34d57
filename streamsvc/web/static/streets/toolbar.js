// Above the map: what to show, and finding a segment.

import { choose } from "../core/choices.js";
import { h } from "../core/dom.js";
import { labelOf, MEASURES, unitOf } from "../core/quantities.js";
import { picker, segmented } from "../parts/controls.js";
import { search } from "./search.js";

const AT_HAND = ["co2_g", "nox_g", "no2_g", "pm_g"];

/** A measure that cannot be given is disabled, unless the question `hidesOthers`. */
export function toolbar({ quantities, quantity, measures, measure, hidesOthers }, scene, leading = null) {
  const option = (value) => ({ value, label: labelOf(value) });
  const chooseQuantity = (value) => choose({ quantity: value });
  const others = [
    { value: "", label: "More", hidden: true },
    ...quantities.filter((name) => !AT_HAND.includes(name)).map(option),
  ];
  const isOther = !AT_HAND.includes(quantity);
  const measureOptions = Object.entries(MEASURES).map(([value, { per, title }]) => ({
    value,
    label: per ? (unitOf(quantity) + per).replace("particles", "#") : "Total",
    title: measures.includes(value) ? `Amount ${title}` : "Needs the lengths of a network",
    disabled: !measures.includes(value),
  }));
  const offered = measureOptions.filter(({ disabled }) => !(disabled && hidesOthers));
  return h(
    "div.toolbar",
    leading,
    h(
      "div.joined",
      segmented("Pollutant", AT_HAND.map(option), quantity, chooseQuantity),
      picker("More pollutants", others, isOther ? quantity : "", chooseQuantity, {
        class: isOther && "chosen",
      }),
    ),
    segmented("Measure", offered, measure, (value) => choose({ measure: value })),
    scene && search(scene),
  );
}
