// The air beside the emissions: the highest receptors, and the way to the map's air layer.

import { windText } from "../air/wind.js";
import { get } from "../core/api.js";
import { choices, choose } from "../core/choices.js";
import { h } from "../core/dom.js";
import { figure, period } from "../core/format.js";
import { AIR_LABELS } from "../core/quantities.js";
import { resource } from "../core/resources.js";
import { segmented } from "../parts/controls.js";
import { hint, section, table } from "../parts/figures.js";

const LISTED = 10;

export function layerSwitch() {
  const options = [
    { value: false, label: "Emissions" },
    { value: true, label: "Air", title: "Concentrations beside the roads" },
  ];
  const show = (isAir) => choose({ air: isAir ? (choices.air ?? "no2") : null, receptor: null });
  return segmented("Layer", options, choices.air !== null, show);
}

/** A note that begins with the name of a file or a key keeps its spelling. */
export const sentence = (note) => `${note.replace(/^[a-z](?=[a-z]*[ :'])/, (a) => a.toUpperCase())}.`;
export const cautions = (notes) => notes.map((note) => h("p.caution", sentence(note)));

/** A total where the background is known, and otherwise what the roads add. */
function column(receptors, name) {
  const known = (key) => receptors.some((each) => each[key] !== null);
  const key = [`${name}_ug_m3`, `road_${name}_ug_m3`].find(known);
  return key && { key, title: [AIR_LABELS[name], key.startsWith("road_") && h("small.below", " roads")] };
}

/** Further digits would only widen the table. */
const brief = (ug_m3) =>
  ug_m3 > 0 && ug_m3 < 0.1 ? (ug_m3 < 0.01 ? "< 0.01" : ug_m3.toFixed(2)) : figure(ug_m3);

function values({ receptors }) {
  const gas = column(receptors, "no2") ?? column(receptors, "nox");
  const columns = [gas, column(receptors, "pm10"), column(receptors, "pm25")].filter(Boolean);
  if (!columns.length) return null;
  const link = (receptor) => h("button.link", { onclick: () => choose({ air: "no2", receptor }) }, receptor);
  const worst = receptors.toSorted((a, b) => b[columns[0].key] - a[columns[0].key]).slice(0, LISTED);
  return [
    table(
      ["µg/m³", ...columns.map((each) => each.title)],
      ["text", ...columns.map(() => "number")],
      worst.map((each) => [link(each.receptor), ...columns.map(({ key }) => brief(each[key]))]),
    ),
    receptors.length > LISTED && hint(`The highest ${LISTED} of ${receptors.length}.`),
  ];
}

/** For the published window that is over by `end_s`. */
export function airSection(run, end_s) {
  if (!run.stored.has_air) return null;
  const wanted = { end_s, revision: run.revision };
  const air = resource("air", run.name, wanted, () => get("air", { run: run.name, end_s }))?.window;
  return (
    air &&
    section(
      "Air at the receptors",
      period(air.data_begin_s, air.data_end_s),
      values(air),
      cautions(air.notes),
      air.weather && hint(`Wind ${windText(air.weather)}. As if this traffic and weather lasted an hour.`),
    )
  );
}
