// The bar at the top: views, runs and the theme.

import { addressWith, choices, choose, chooseRun } from "../core/choices.js";
import { h } from "../core/dom.js";
import { service } from "../core/service.js";
import { switchTheme, theme } from "../core/theme.js";
import { asOptions, iconButton, picker } from "../parts/controls.js";
import { pill } from "../parts/figures.js";
import { runPill } from "../parts/states.js";
import { chosenStudy } from "../study/answers.js";
import { studyPicker } from "../study/view.js";

const NEWEST = ""; // no run has this name

export function header(views, shown) {
  const comparing = shown === "compare";
  const showsRuns = service.runs.length > 0 && !(comparing && chosenStudy() !== null);
  const tab = ([view, { label }]) =>
    h("a", { href: addressWith({ view }), "aria-current": view === shown && "page" }, label);
  return h(
    "header.top",
    h("h1", h("img", { src: "static/icon.svg", alt: "" }), h("span", "streamsvc")),
    h("nav", { "aria-label": "Views" }, Object.entries(views).map(tab)),
    h("div.runs", comparing && studyPicker(), showsRuns && runPickers(comparing)),
    iconButton("theme", `Switch to ${theme() === "dark" ? "light" : "dark"}`, switchTheme),
  );
}

function runPickers(comparing) {
  const { run, base } = service;
  const name = choices.run ?? run?.name;
  const listed = service.runs.map((each) => each.name);
  const among = (names, chosen) => asOptions([...new Set([...names, chosen ?? names[0]])]);
  const labelled = (label, ...rest) => h("label", { key: label }, h("span", label), picker(label, ...rest));
  const state = service.link === "up" ? run && runPill(run) : pill("offline", "bad");
  if (!comparing || listed.length < 2) {
    const following = choices.follow !== null && choices.run === null;
    const newest = { value: NEWEST, label: `Always the newest${following && name ? `: ${name}` : ""}` };
    const onChoice = (chosen) =>
      chosen === NEWEST ? choose({ run: null, follow: 1, at: null, vehicle: null }) : chooseRun(chosen);
    return [labelled("Run", [...among(listed, name), newest], following ? NEWEST : name, onChoice), state];
  }
  const baseName = choices.base === name ? base?.name : (choices.base ?? base?.name);
  const others = listed.filter((each) => each !== name);
  return [
    labelled("Baseline", among(others, baseName), baseName, (chosen) => choose({ base: chosen })),
    iconButton("swap", "Swap baseline and scenario", () => choose({ run: baseName, base: name })),
    labelled("Scenario", among(listed, name), name, (chosen) => choose({ run: chosen, follow: null })),
    state,
  ];
}
