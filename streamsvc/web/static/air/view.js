// The map's air layer: a surface and receptors in place of the roads' emissions.

import { choices, choose, settle } from "../core/choices.js";
import { h } from "../core/dom.js";
import { percent, round } from "../core/format.js";
import { AIR_LABELS } from "../core/quantities.js";
import { memo } from "../core/resources.js";
import { levelScale, topOf } from "../core/scales.js";
import { theme } from "../core/theme.js";
import { picker, segmented } from "../parts/controls.js";
import { notice } from "../parts/figures.js";
import { ramp } from "../parts/ramp.js";
import { layerSwitch, sentence } from "../streets/air.js";
import { titleOf } from "../streets/scene.js";
import { search } from "../streets/search.js";
import { stage, viewInSight } from "../streets/stage.js";
import { awaited } from "../views/notices.js";
import { airQuery, historyAnswer, layerAnswer, sharesAnswer, surfaceAnswer } from "./answers.js";
import { paintReceptors, paintSurface, paintWind, pictureOf, receptorAt, valueAt } from "./paint.js";
import { airPanel, concentration, openReceptor, receptorPanel } from "./panel.js";
import { airKey, airScale, airTitle, limitName, UNIT } from "./scale.js";
import { windCard } from "./wind.js";

const PER_CENT = { name: "%", size: 0.01 };
const LEAST_SHARE = 0.001; // that is drawn and listed
const BEHIND_SHARES = 0.45; // the surface's opacity
const NEEDS = {
  no2: "Needs the background's NO₂ and ozone",
  pm10: "Needs a run with --extra wear",
  pm25: "Needs a run with --extra wear",
};

/** The `toolbar`, the `stage` and the `panel`. */
export function airParts(run, question, network) {
  const layer = layerAnswer(run, airQuery(run, question));
  if (!layer?.receptors) {
    const instead = layer
      ? notice("No concentrations", h("p", sentence(layer.trouble)))
      : awaited("Computing the air");
    return { toolbar: h("div.toolbar", layerSwitch()), stage: h("div.stage", instead), panel: null };
  }
  const receptor = layer.receptors.find((each) => each.name === choices.receptor);
  const view = viewInSight();
  const surface = layer.weather && view ? surfaceAnswer(run, layer.query, view) : null;
  const shares = layer.weather && receptor ? sharesAnswer(run, layer.query, receptor.name) : null;
  const scene = sceneOf(run, network, layer.pollutant === "no2" ? "nox" : layer.pollutant, shares);
  const history = receptor && historyAnswer(run, question, receptor.name, layer.receptors.length);
  return {
    toolbar: toolbar(layer, scene),
    stage: stage(scene, [], [overlay(layer, surface, receptor)]),
    panel: receptor
      ? receptorPanel(scene, layer, surface, receptor, history)
      : airPanel(scene, layer, surface),
  };
}

function toolbar(layer, scene) {
  const pollutant = ([value, label]) => {
    const disabled = !layer.pollutants.includes(value);
    return { value, label, disabled, title: disabled && NEEDS[value] };
  };
  const limit = (each) => ({ value: each.name, label: `${limitName(each)}: ${round(each.ug_m3)} ${UNIT}` });
  return h(
    "div.toolbar",
    layerSwitch(),
    segmented("Pollutant", Object.entries(AIR_LABELS).map(pollutant), layer.pollutant, (air) =>
      choose({ air }),
    ),
    layer.limit &&
      picker("Limit", layer.limits.map(limit), layer.limit.name, (name) => choose({ limit: name })),
    search(scene),
  );
}

/** The roads are plain, or coloured by their shares of the `traced` pollutant at a receptor. */
function sceneOf(run, network, traced, shares) {
  return memo("air scene", [network, traced, shares, theme()], () => {
    const { segment = [], ...columns } = shares?.columns ?? {};
    const readings = segment.map((name, row) => [
      name,
      { value: columns[`${traced}_share`][row], ug_m3: columns[`road_${traced}_ug_m3`][row] },
    ]);
    const ranked = readings.filter(([, each]) => each.value >= LEAST_SHARE);
    ranked.sort(([, a], [, b]) => b.value - a.value);
    const scale = levelScale([0.1, 0.2, 0.4, 1].find((top) => top >= ranked[0]?.[1].value) ?? 1);
    const scene = { place: run.name, network, geometry: network, readings: new Map(ranked), ranked, scale };
    const describe = (name) => {
      const reading = scene.readings.get(name);
      return [
        h("p.title", titleOf(scene, name)),
        reading && h("p", h("b", percent(reading.value)), ` of the roads' ${AIR_LABELS[traced]} there`),
        reading && h("p.soft", concentration(reading.ug_m3)),
      ];
    };
    const legend = ranked.length > 0 && ramp(`Share of road ${AIR_LABELS[traced]}`, scale, PER_CENT);
    return { ...scene, traced, shares, multiple: PER_CENT, own: { describe, legend } };
  });
}

/** Without a limit, the colours reach as far as most values do. */
function scaleOf(shown, layer) {
  const floor = shown.background_ug_m3 ?? 0;
  const kind = [shown.pollutant, shown.limit?.ug_m3, floor].join();
  const { added } = memo("air top", [shown], (last) => {
    const values = (shown.ug_m3 ?? layer.receptors.map((each) => each.ug_m3 ?? floor)).map((x) => x - floor);
    return { kind, added: topOf(values, choices.air_top, last?.kind === kind ? last.added : null) };
  });
  settle({ air_top: shown.limit || !shown.ug_m3 ? null : added });
  return memo("air scale", [kind, shown.limit ? null : added, theme()], () => airScale(shown, added));
}

function overlay(layer, answer, chosen) {
  const surface = answer?.ug_m3 ? answer : null;
  const scale = scaleOf(surface ?? layer, layer);
  const picture = memo("air picture", [surface, scale], () => surface && pictureOf(surface, scale));
  const tip = (title, ug_m3, remark) => [
    h("p.title", title),
    h("p", h("b", concentration(ug_m3)), ` ${airTitle(layer)}`),
    h("p.soft", remark),
  ];
  const awaiting = answer ? answer.trouble : "computing the surface";
  const lack = layer.weather ? awaiting : "no weather for this time, so the air is not known";
  return {
    content: memo("air content", [picture, layer, Boolean(chosen)], () => ({})),
    under(context, pen) {
      if (surface) paintSurface(context, pen, surface, picture, chosen ? BEHIND_SHARES : 1);
      paintWind(context, pen, layer);
    },
    over: (context, pen) => paintReceptors(context, pen, layer.receptors, scale, chosen),
    markAt(pixel, pen, reachPx) {
      const found = receptorAt(pixel, pen, reachPx, layer.receptors);
      const place = found?.canyon ? "In a canyon" : "In the open";
      return found && { tip: tip(found.name, found.ug_m3, place), open: () => openReceptor(found) };
    },
    tipAt(place) {
      const ug_m3 = surface ? valueAt(surface, place) : undefined;
      return ug_m3 !== undefined && tip("At the nearest point of the surface", ug_m3, "As over open ground");
    },
    legend: layer.weather && airKey(surface ?? layer, scale),
    cards: [windCard(layer), lack && h("p.lack", { role: "status" }, sentence(lack))],
  };
}
