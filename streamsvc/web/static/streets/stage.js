// The large picture: the map with its legend and buttons, or a ranked list where there is no map.

import { addressWith, adjust, choices, choose, settle } from "../core/choices.js";
import { h } from "../core/dom.js";
import { amount, figure, plus, round } from "../core/format.js";
import { labelOf, MEASURES } from "../core/quantities.js";
import { redraw } from "../core/redraw.js";
import { lessMotion } from "../core/theme.js";
import { RoadMap } from "../map/map.js";
import { iconButton } from "../parts/controls.js";
import { hint } from "../parts/figures.js";
import { ramp } from "../parts/ramp.js";
import { ranking } from "./ranking.js";
import { titleOf, UNASSIGNED } from "./scene.js";
import { certainty, changeText } from "./sections.js";

const LISTED = 200;
const map = new RoadMap();
let flowing = !lessMotion.matches;
let geometry = null; // of the latest scene

export const viewInSight = () => map.view;

function shapesOf({ segment, street }) {
  const shapes = geometry.streets.get(street) ?? [geometry.byName.get(segment)];
  return shapes.filter((shape) => shape?.points.length >= 4);
}

/** Chooses a `segment` or a `street`, and brings it into view. */
export function openPlace(place) {
  choose({ ...place, area: map.areaShowing(shapesOf(place)) ?? choices.area });
}

export const openSegment = (segment) => openPlace({ segment });

/** Makes choices about a point, such as a receptor, and brings it into view. */
export function showPoint(changes, [x, y]) {
  choose({ ...changes, area: map.areaShowing([{ box: [x, y, x, y] }]) ?? choices.area });
}

function move(area) {
  if (area === null) choose({ area });
  else adjust({ area }, { lazily: true });
}

/**
 * `overlays` are as the map takes them, and each may bring a `legend`, `tools` and `cards`. A scene that is
 * not of emissions has its `own` way to `describe` a segment and its own `legend`, and no dots or list.
 */
export function stage(scene, alerts, overlays = []) {
  geometry = scene.geometry;
  const { own } = scene;
  settle({ top: own ? null : scene.top });
  const hasMap = geometry.shapes.length > 0;
  if (!hasMap || (choices.list && !own)) return list(scene, hasMap);
  const mayFlow = !scene.comparing && !own && !scene.pieces && scene.network.shapes.length > 0;
  const options = {
    chosen: shapesOf(choices).map((shape) => scene.pieces?.roads.get(shape.segment) ?? shape),
    area: choices.area,
    onMove: move,
    alerts: alerts.map((alert) => alert.segment),
    flowing: flowing && mayFlow,
    describe: (shape) => (own ? own.describe(shape.segment) : tip(scene, shape)),
    onPick: (segment) => choose({ segment }),
    overlays,
  };
  return h(
    "div.stage",
    { key: "map" },
    h("div.host", { foreign: true, after: (host) => map.show(host, scene, options) }),
    own ? ownLegend(own, overlays) : legend(scene, overlays),
    overlays.map((each) => each.cards),
    h(
      "div.tools",
      iconButton("plus", "Zoom in", () => map.zoom(1.6)),
      iconButton("minus", "Zoom out", () => map.zoom(1 / 1.6)),
      iconButton("fit", "Show everything", () => move(null)),
      mayFlow && flowButton(),
      overlays.map((each) => each.tools),
      !own && listSwitch("list", "Show as a ranked list", 1),
    ),
  );
}

const listSwitch = (icon, label, list) =>
  iconButton(icon, label, () => choose({ list }), { class: "switch", "data-heir": ".tools .switch" });

function flowButton() {
  const toggle = () => {
    flowing = !flowing;
    redraw();
  };
  return iconButton("flow", "Dots for mean density and speed", toggle, { "aria-pressed": flowing });
}

const subject = ({ comparing, quantity }) => `${comparing ? "Change in " : ""}${labelOf(quantity)}`;

function ownLegend(own, overlays) {
  const keys = [...overlays.map((each) => each.legend), own.legend].filter(Boolean);
  return keys.length > 0 && h("div.legend", keys);
}

function legend(scene, overlays) {
  const readings = [...scene.readings.values(), ...(scene.pieces?.shapes ?? []).map((each) => each.reading)];
  const lacking = readings.some((each) => each.value === null);
  return h(
    "div.legend",
    overlays.map((each) => each.legend),
    ramp(subject(scene), scene.scale, scene.multiple),
    h(
      "p.others",
      scene.tested && h("span.unclear", "no clear change"),
      h("span.quiet", "no traffic"),
      lacking && h("span.lacking", "no data"),
    ),
    scene.notes?.map((note) => h("p.note", note)),
  );
}

function partOf({ lane, from_m, to_m }) {
  return h("p.soft", lane && `Lane ${lane}, `, `${round(from_m)}–${round(Number(to_m.toFixed(1)))} m`);
}

function tip(scene, shape) {
  const reading = shape.reading ?? scene.readings.get(shape.segment);
  const title = [h("p.title", titleOf(scene, shape.segment)), shape.reading && partOf(reading)];
  if (!reading) return [title, h("p.soft", "No traffic in this period")];
  const value = h("b", scene.comparing && plus(reading.value), amount(reading.value, scene.multiple));
  if (scene.comparing) {
    const { before, after } = reading;
    const fromTo = `${amount(before, scene.multiple)} → ${amount(after, scene.multiple)}`;
    return [title, h("p", value, ` ${changeText(reading)}`), certainty(reading), h("p.soft", fromTo)];
  }
  const [count, unit] =
    reading.flow_per_h === null ? [reading.vehicles, "vehicles"] : [reading.flow_per_h, "veh/h"];
  const traffic = count === null ? "Traffic" : `${figure(count)} ${unit}`;
  return [title, h("p", value), h("p.soft", `${traffic} at ${figure(reading.speed_km_h)} km/h`)];
}

function withoutMap({ readings }) {
  const advice = [
    "This run has no geometry. For a map, feed it with a ",
    h("code", "--network"),
    ", or send lat and lon.",
  ];
  const isBench = readings.size === 1 && readings.has(UNASSIGNED);
  return hint(
    advice,
    isBench && [
      " For a single vehicle, see ",
      h("a", { href: addressWith({ view: "vehicle" }) }, "Vehicle"),
      ".",
    ],
  );
}

function list(scene, hasMap) {
  const { ranked } = scene;
  const count = ranked.length > LISTED ? `the first ${LISTED} of ${figure(ranked.length)} segments` : null;
  return h(
    "div.stage",
    { key: "list" },
    h(
      "div.listing",
      h("h2", `${subject(scene)} ${MEASURES[scene.measure].title}`, h("small", count)),
      !hasMap && (scene.withoutMap ? hint(scene.withoutMap) : withoutMap(scene)),
      ranking(scene, ranked.slice(0, LISTED), openSegment),
    ),
    hasMap && h("div.tools", listSwitch("map", "Show as a map", null)),
  );
}
