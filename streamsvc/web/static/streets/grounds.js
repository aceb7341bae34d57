// Under a panel's totals: what they rest on, and the way to take them along.

import { h } from "../core/dom.js";
import { percent, words } from "../core/format.js";
import { downloadButton } from "../parts/download.js";
import { hint, section, shown, table } from "../parts/figures.js";
import { sentence } from "./air.js";

function trustTable(trust, side) {
  const row = (figure) => [
    h("span", { class: figure.warning && "caution", title: figure.warning }, words(figure.name)),
    ...["distance", "co2"].map((of) => shown(`trust/${side}/${of}/${figure.name}`, percent(figure[of]))),
  ];
  if (!trust) return hint("The release that stored this run kept no trust figures.");
  if (!trust.length) return hint("Nothing was repaired, guessed or lost.");
  return table(["Share", "Of distance", "Of CO₂"], ["", "number", "number"], trust.map(row));
}

export function grounds({ summary: { sides } }) {
  return sides.map(({ run, trust, fleet }, side) =>
    section(
      sides.length > 1 ? `What “${run}” rests on` : "What it rests on",
      "whole run",
      trustTable(trust, side),
      h("p.note.soft", fleet.map(sentence).join(" ")),
    ),
  );
}

/** Warnings belong beside the large figure, where nobody need scroll for them. */
export function trustWarnings({ summary: { sides } }) {
  const line = (run, warning) =>
    h("p.caution", `In ${sides.length > 1 ? `“${run}”` : "this run"}, ${warning.split(": ")[0]}.`);
  return sides.map(({ run, trust }) => trust?.map(({ warning }) => warning && line(run, warning)));
}

export function downloads({ query, place, summary }) {
  const stem = [query.base, query.run, place.street ?? place.segment, query.quantity, query.measure];
  const name = [...stem, summary.begin_s, summary.end_s].filter((part) => part != null).join("_");
  const button = (label, format) =>
    downloadButton(label, "figures/download", { ...query, ...place, format }, `${name}.${format}`);
  return section(
    "Download",
    "a row for each segment",
    h("p.downloads", button("Table (CSV)", "csv"), button("Layer (GeoPackage)", "gpkg")),
  );
}
