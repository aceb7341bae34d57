// Beside the air layer: all receptors, or one with its roads and its past.

import { choices, choose } from "../core/choices.js";
import { h } from "../core/dom.js";
import { counted, duration, figure, percent, period, round } from "../core/format.js";
import { AIR_LABELS } from "../core/quantities.js";
import { chart } from "../parts/chart.js";
import { iconButton } from "../parts/controls.js";
import { downloadButton } from "../parts/download.js";
import { hint, loading, pill, section, shown, table, tiles } from "../parts/figures.js";
import { cautions, sentence } from "../streets/air.js";
import { ranking } from "../streets/ranking.js";
import { titleOf } from "../streets/scene.js";
import { openSegment, showPoint, viewInSight } from "../streets/stage.js";
import { boxQuery } from "./answers.js";
import { airTitle, hasBackground, limitName, UNIT } from "./scale.js";
import { windSection } from "./wind.js";

const LISTED_ROADS = 8;
const MEANS = { hour: "one hour", day: "one day", year: "a year" };

export const concentration = (ug_m3, name) =>
  shown(name, figure(ug_m3), ug_m3 !== null && h("small", ` ${UNIT}`));

export function openReceptor({ name, x_m, y_m }) {
  showPoint({ receptor: name, segment: null }, [x_m, y_m]);
}

const whatIf = (layer) => layer.what_if && pill("what-if wind", "warn");
const time = (layer) => h("p.soft", period(layer.data_begin_s, layer.data_end_s), " ", whatIf(layer));

/** Which limit a value is held against, and why that is no verdict. */
function comparison(layer) {
  const { limit, pollutant } = layer;
  const basis =
    layer.parts > 1
      ? `Values are the mean of ${layer.parts} parts of this period, each with its own traffic and readings.`
      : "Values are as if this period's traffic and weather lasted an hour.";
  if (!hasBackground(layer)) {
    return hint(`${basis} They lack the background, so they cannot be held against a limit.`);
  }
  if (!limit) return hint(`${basis} ${AIR_LABELS[pollutant]} has no limit value for health.`);
  const allowed = limit.allowed ? `, and may be exceeded ${limit.allowed} times a year` : "";
  return hint(
    `${basis} The ${limitName(limit)} of ${round(limit.ug_m3)} ${UNIT} is for the mean of `,
    `${MEANS[limit.averaging]}${allowed}. `,
    h("b", "This is no verdict"),
    "; ",
    h("code", "streamsvc air"),
    " gives one.",
  );
}

function level(layer, receptor) {
  return [
    h("p.hero", concentration(receptor.ug_m3, "air"), h("small", ` ${airTitle(layer)}`)),
    time(layer),
    cautions(layer.warnings),
    hasBackground(layer) &&
      tiles([
        ["Roads", concentration(receptor.road_ug_m3, "air_roads")],
        ["Background", concentration(layer.background_ug_m3, "air_background")],
        layer.limit && ["Of the limit", shown("air_limit", percent(receptor.limit_share))],
      ]),
  ];
}

function withoutWeather(layer) {
  const remedy = layer.takes_readings
    ? ["send readings to the topic or route ", h("code", "weather")]
    : ["start the service with ", h("code", "--receptors"), ", after which new runs take weather"];
  return [
    h("p.hero", "No weather"),
    time(layer),
    h("p.caution", "The air is not known, which is not to say clean."),
    hint("Set a wind below for a what-if, or ", remedy, "."),
  ];
}

function lead(layer, surface) {
  const [highest] = layer.receptors;
  if (!layer.weather) return [h("h2", "Air"), withoutWeather(layer)];
  if (highest) {
    return [h("h2", `Highest receptor: ${highest.name}`), level(layer, highest), comparison(layer)];
  }
  return [
    h("h2", "At the highest point of the surface, which may be on a road"),
    surface?.ug_m3 &&
      h("p.hero", concentration(surface.highest_ug_m3, "air"), h("small", ` ${airTitle(surface)}`)),
    time(layer),
    cautions(layer.warnings),
    comparison(layer),
  ];
}

function receptorSection(layer) {
  if (!layer.receptors.length) {
    const advice = [
      "For receptors, canyons and a background, start the service with ",
      h("code", "--receptors"),
    ];
    return section("Receptors", null, hint("This run has none. ", advice, "."));
  }
  const row = (each) => [
    h("button.link", { onclick: () => openReceptor(each) }, each.name),
    shown(`receptor/${each.name}`, figure(each.ug_m3)),
    ...(layer.limit ? [percent(each.limit_share)] : []),
  ];
  const headings = ["", UNIT, ...(layer.limit ? ["Of the limit"] : [])];
  const rows = layer.receptors.map(row);
  return section("Receptors", airTitle(layer), table(headings, ["text", "number", "number soft"], rows));
}

function basis(layer, surface) {
  const lattice =
    surface?.ug_m3 && `It has a point every ${round(surface.spacing_m)} m, ${surface.z_m} m high. `;
  const canyons = layer.receptors.some((each) => each.canyon);
  return section(
    "What this rests on",
    null,
    hint(
      "The surface is for open ground. Between buildings the air can be much worse",
      canyons ? ", which only the square receptors allow for. " : ". ",
      lattice,
      lattice && "Peaks between the points are missed.",
    ),
    cautions(layer.notes.filter((note) => isNotSaidAbove(note) && !layer.warnings.includes(note))),
  );
}

function downloads(layer, receptor) {
  const view = viewInSight();
  if (!layer.weather || !view) return null;
  const query = { ...layer.query, ...boxQuery(view), receptor };
  const stem = [
    query.run,
    receptor,
    layer.column,
    layer.begin_s,
    layer.end_s,
    layer.what_if ? "what-if" : null,
  ];
  const name = stem.filter((part) => part != null).join("_");
  const button = (label, format) =>
    downloadButton(label, "air/download", { ...query, format }, `${name}.${format}`);
  return section(
    "Download",
    receptor ? "each road's share" : "the receptors and the surface in view",
    h("p.downloads", button("Table (CSV)", "csv"), button("Layer (GeoPackage)", "gpkg")),
  );
}

const isNotSaidAbove = (note) => !/^(what-if|no concentrations):/.test(note);

/** A road that was picked on the map. */
function roadSection(scene) {
  const { segment } = choices;
  const reading = scene.readings.get(segment);
  return (
    segment !== null &&
    section(
      h("span.title", titleOf(scene, segment)),
      reading && h("b", shown("road_share", percent(reading.value))),
      h("button.link.offer", { onclick: () => choose({ air: null, receptor: null }) }, "Show its emissions"),
    )
  );
}

export function airPanel(scene, layer, surface) {
  const isUnknown = choices.receptor !== null;
  return [
    h(
      "section.lead",
      lead(layer, surface),
      isUnknown && h("p.caution", `This run has no receptor named “${choices.receptor}”.`),
    ),
    roadSection(scene),
    windSection(layer),
    receptorSection(layer),
    basis(layer, surface),
    downloads(layer, null),
  ];
}

function sharesSection(scene, layer) {
  if (!layer.weather) return null;
  const { ranked, shares } = scene;
  if (!shares?.columns) return h("section", shares ? hint(shares.trouble) : loading("Tracing the roads"));
  return section(
    "Each road's share",
    `of the roads' ${AIR_LABELS[scene.traced]}`,
    ranking(scene, ranked.slice(0, LISTED_ROADS), openSegment),
    ranked.length > LISTED_ROADS &&
      hint(`The first ${LISTED_ROADS} of ${counted(ranked.length, "segment")}.`),
    scene.traced !== layer.pollutant && hint("NO₂ forms in the air from all roads' NOx together."),
  );
}

function historySection(layer, history) {
  if (!history?.windows.length) return null;
  const { windows, begin_s, end_s } = history;
  const steps = (valueOf) => ({
    x: windows.flatMap((each) => [each.data_begin_s, each.data_end_s]),
    y: windows.flatMap((each) => Array(2).fill(valueOf(each) ?? null)),
  });
  const values = steps((each) => each.receptors[0][layer.column]);
  const isNear = layer.limit && values.y.some((value) => value > layer.limit.ug_m3 / 2);
  const series = [
    { ...values, colour: "accent", filled: true },
    hasBackground(layer) && {
      ...steps((each) => each.background?.[layer.column]),
      colour: "baseline",
      label: "Background",
    },
    isNear && { ...steps(() => layer.limit.ug_m3), colour: "bad", label: "Limit" },
  ];
  const isPart = layer.begin_s > begin_s || layer.end_s < end_s;
  const times = { from: begin_s, to: end_s, band: isPart ? [layer.begin_s, layer.end_s] : null };
  return section(
    "History",
    `every ${duration(windows[0].end_s - windows[0].begin_s)}${layer.what_if ? ", in the what-if wind" : ""}`,
    chart(airTitle(layer), UNIT, series.filter(Boolean), times),
    history.part && hint(sentence(history.part)),
  );
}

export function receptorPanel(scene, layer, surface, receptor, history) {
  const place = receptor.canyon ? `In the canyon ${receptor.canyon}` : "In the open";
  return [
    h(
      "section.lead",
      h(
        "header",
        h("div", h("h2.title", receptor.name), h("p.soft", `${place} · ${round(receptor.z_m)} m high`)),
        iconButton("close", "Back to all receptors", () => choose({ receptor: null, segment: null })),
      ),
      layer.weather ? [level(layer, receptor), comparison(layer)] : withoutWeather(layer),
    ),
    roadSection(scene),
    sharesSection(scene, layer),
    historySection(layer, history),
    windSection(layer),
    basis(layer, surface),
    downloads(layer, receptor.name),
  ];
}
