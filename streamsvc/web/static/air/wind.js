// The wind: the run's own, or a what-if that lives only in this viewer's address.

import { adjust, choices, choose } from "../core/choices.js";
import { h } from "../core/dom.js";
import { round } from "../core/format.js";
import { hint, pill, section } from "../parts/figures.js";

const FIRST_WIND = { wind_speed_m_s: 3, wind_from_deg: 270 };
const MOST_M_S = 40; // that the service takes
const SLIDER_M_S = 15;
const STEP_DEG = 5;
const RING = "M0-19a19 19 0 1 0 .01 0zM19 0h-3M-19 0h3M0 19v-3";
const NORTH = "M-2.5-21.5v-6l5 6v-6";
const ARROW = "M0 14-6.5 2H-2v-16h4V2h4.5z"; // of a wind from the north

/** Null unless the address has one, as speed and direction. */
export function chosenWind() {
  const [wind_speed_m_s, wind_from_deg] = (choices.wind ?? "").split(",").map(Number.parseFloat);
  const fits =
    wind_speed_m_s >= 0 && wind_speed_m_s <= MOST_M_S && wind_from_deg >= 0 && wind_from_deg <= 360;
  return fits ? { wind_speed_m_s, wind_from_deg } : null;
}

export const blows = (wind) => wind?.wind_speed_m_s > 0 && wind.wind_from_deg !== null;

export function windText(wind) {
  return blows(wind) ? `${round(wind.wind_speed_m_s)} m/s from ${round(wind.wind_from_deg)}°` : "calm";
}

const shownWind = (layer) => chosenWind() ?? layer.stored_weather;

/** What the controls stand at. A calm has no direction, and missing weather has neither. */
function setting(layer) {
  const wind = shownWind(layer);
  return Object.fromEntries(Object.entries(FIRST_WIND).map(([name, first]) => [name, wind?.[name] ?? first]));
}

function change(layer, changes) {
  const { wind_speed_m_s, wind_from_deg } = { ...setting(layer), ...changes };
  adjust({ wind: `${wind_speed_m_s},${wind_from_deg}` });
}

/** On the map. The arrow follows the pointer. */
export function windCard(layer) {
  const [wind, isWhatIf] = [shownWind(layer), chosenWind() !== null];
  const turn = (event) => {
    if (event.type === "pointerdown") event.currentTarget.setPointerCapture(event.pointerId);
    if (!event.currentTarget.hasPointerCapture(event.pointerId)) return;
    const { left, top, width, height } = event.currentTarget.getBoundingClientRect();
    const [right, up] = [event.clientX - left - width / 2, top + height / 2 - event.clientY];
    const from_deg = (Math.atan2(right, up) * 180) / Math.PI + 540 - layer.north_deg;
    change(layer, { wind_from_deg: (Math.round(from_deg / STEP_DEG) * STEP_DEG) % 360 });
  };
  const turned = (deg) => `rotate(${layer.north_deg + deg})`;
  return h(
    "div.wind",
    { class: isWhatIf && "what-if" },
    h(
      "svg",
      { viewBox: "-29 -29 58 58", "aria-hidden": true, onpointerdown: turn, onpointermove: turn },
      h("path", { d: RING + NORTH, transform: turned(0) }),
      blows(wind) && h("path.arrow", { d: ARROW, transform: turned(wind.wind_from_deg) }),
    ),
    h(
      "div",
      h("p.kind", isWhatIf ? "What-if wind" : layer.wind_changes ? "Wind at the end" : "Wind"),
      h("b", { "data-figure": "wind" }, wind ? windText(wind) : "not known"),
      isWhatIf && h("button.link", { onclick: () => choose({ wind: null }), "data-heir": ".map" }, "Reset"),
    ),
  );
}

export function windSection(layer) {
  const slider = (label, name, unit, range) =>
    h(
      "label.slider",
      h("span", label),
      h("input", {
        type: "range",
        ...range,
        value: setting(layer)[name],
        oninput: (event) => change(layer, { [name]: Number(event.target.value) }),
      }),
      h("b", { "aria-hidden": true }, shownWind(layer) ? round(setting(layer)[name]) + unit : "–"),
    );
  const stored = layer.stored_weather;
  const verb = layer.wind_changes ? "changes within this period, and ends as" : "is";
  const own = stored ? `The run's own ${verb} ${windText(stored)}.` : "The run has no weather for this time.";
  return section(
    "Wind",
    chosenWind() && pill("what-if", "warn"),
    slider("From", "wind_from_deg", "°", { min: 0, max: 360, step: STEP_DEG }),
    slider("Speed", "wind_speed_m_s", " m/s", { min: 0, max: SLIDER_M_S, step: 0.5 }),
    hint(`${own} Another wind is a what-if for you alone: readings and alerts stay as they are.`),
  );
}
