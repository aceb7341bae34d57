// Beside a study's map: the whole network's changes, or one segment's, with their intervals.

import { choices } from "../core/choices.js";
import { h } from "../core/dom.js";
import { counted, percent } from "../core/format.js";
import { labelOf, measuredUnit } from "../core/quantities.js";
import { downloadButton } from "../parts/download.js";
import { hint, loading, section, shown } from "../parts/figures.js";
import { largestChanges } from "../streets/network_panel.js";
import { ranking } from "../streets/ranking.js";
import {
  ALL_COVERED,
  allChanges,
  cautions,
  changeHero,
  changeText,
  intervalText,
} from "../streets/sections.js";
import { heading } from "../streets/segment_panel.js";
import { openSegment } from "../streets/stage.js";

const TRAFFIC = ["distance_km", "vehicle_h", "speed_km_h"];
const WARNINGS_IN_LEAD = 2;
const FILES = { "Table (CSV)": "changes.csv", "Layers (GeoPackage)": "layers.gpkg", Report: "report.html" };

/** As Compare's tables take them. */
function summaryOf(rows, measure) {
  const entries = (isWanted) => Object.fromEntries(rows.filter(isWanted).map((row) => [row.quantity, row]));
  const isTraffic = (row) => TRAFFIC.includes(row.quantity);
  return {
    totals: entries((row) => !isTraffic(row) && row.measure === measure),
    traffic: entries(isTraffic),
  };
}

/** The large figure and the table. The study gives the network no rate per kilometre of road. */
function changes({ rows, notes, quantity, segment, measure: chosen }) {
  const measure = segment === null ? "total" : chosen;
  const summary = summaryOf(rows, measure);
  const change = summary.totals[quantity];
  const perKm = summaryOf(rows, "vehicle_km").totals[quantity];
  const hero = [
    changeHero(change, measuredUnit(quantity, measure)),
    perKm &&
      h(
        "p.soft",
        "Per vehicle-km ",
        shown("per-km/change", changeText(perKm)),
        perKm.interval && [" (", shown("per-km/interval", intervalText(perKm)), ")"],
      ),
    change.covered_share < ALL_COVERED &&
      h(
        "p.caution",
        `Some pollutants are known for only ${percent(change.covered_share)} of this traffic, and so too low.`,
      ),
    cautions(notes),
  ];
  return [hero, allChanges({ summary, quantity, measure })];
}

function against({ baseline, seeds }, { variant, period }) {
  const when = period ? ` (${period})` : "";
  const line = `${variant} against ${baseline}${when}, from ${counted(seeds, "seed")}`;
  return [h("p.soft", line), absent({ variant, period })];
}

function absent({ variant, period }) {
  const asked = [
    ["variant", variant],
    ["period", period],
  ].filter(([key, name]) => choices[key] !== null && choices[key] !== name);
  return asked.map(([key]) => h("p.caution", `The study has no ${key} “${choices[key]}”.`));
}

function about({ title, seeds, descriptions }, { study, variant }) {
  const button = ([label, file]) => downloadButton(label, "study/file", { study, file }, file);
  return [
    section(
      title,
      null,
      Object.hasOwn(descriptions, variant) && h("p.note", descriptions[variant]),
      seeds > 1 &&
        hint(
          "Figures are means over the seeds. The 95 % intervals cover the chance in the traffic, and not the ",
          "error of the emission factors, the fleet or the traffic model. A grey street may have changed ",
          "too, by less than these seeds can show.",
        ),
    ),
    section("Download", "the whole study", h("p.downloads", Object.entries(FILES).map(button))),
  ];
}

/** The first few, and the others folded. */
function warningsOf({ warnings }, count) {
  const more = warnings.slice(count);
  const title = `${counted(more.length, count ? "more warning" : "warning")} of the study`;
  return [
    cautions(warnings.slice(0, count)),
    more.length > 0 && h("details", h("summary.caution", title), cautions(more)),
  ];
}

function networkPanel(study, scene, answer) {
  const [hero, table] = changes(answer);
  return [
    h(
      "section.lead",
      h("h2", `${labelOf(answer.quantity)} on the whole network, in total`),
      hero,
      against(study, answer.query),
      warningsOf(study, WARNINGS_IN_LEAD),
    ),
    largestChanges(scene),
    table,
  ];
}

function segmentPanel(study, scene, answer, segment) {
  const shape = scene.geometry.byName.get(segment);
  const length = shape?.length_m > 0 && { sides: [{ length_m: shape.length_m }] };
  const lead = (...content) => h("section.lead", heading({ segment }, shape, length), content);
  if (answer.segment !== segment) return lead(loading("Loading its figures"));
  if (!answer.rows.length) {
    return lead(
      shape ? hint("No traffic on either side.") : h("p.caution", "The study has no such segment."),
    );
  }
  const [hero, table] = changes(answer);
  return [
    lead(h("h2", labelOf(answer.quantity)), hero, against(study, answer.query), warningsOf(study, 0)),
    table,
  ];
}

function streetPanel(study, scene, { query }, street) {
  const own = [...scene.readings].filter(([name]) => scene.geometry.byName.get(name)?.street === street);
  const known = own.filter(([, each]) => each.value !== null);
  const remark = scene.geometry.streets.has(street)
    ? hint(
        "A study tests each segment. For a whole street's interval, list it under ",
        h("code", "[routes]"),
        ".",
      )
    : h("p.caution", "The study has no street of this name.");
  return [
    h("section.lead", heading({ street }), against(study, query), warningsOf(study, 0), remark),
    section("Its segments", scene.tested && "grey may be chance", ranking(scene, known, openSegment)),
  ];
}

export function studyPanel(study, scene, answer) {
  const { segment, street } = choices;
  if (segment) return [segmentPanel(study, scene, answer, segment), about(study, answer.query)];
  if (street !== null) return [streetPanel(study, scene, answer, street), about(study, answer.query)];
  if (answer.segment !== null) return loading("Loading the network's figures");
  return [networkPanel(study, scene, answer), about(study, answer.query)];
}
