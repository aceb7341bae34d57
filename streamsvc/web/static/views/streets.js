// The views of the roads: one run's emissions, and the difference between two runs.

import { airParts } from "../air/view.js";
import { choices, choose } from "../core/choices.js";
import { h } from "../core/dom.js";
import { counted, duration } from "../core/format.js";
import { service } from "../core/service.js";
import { worstFirst } from "../parts/alerts.js";
import { command, loading, notice } from "../parts/figures.js";
import { layerSwitch } from "../streets/air.js";
import { extentOf, figuresOf, geometryOf } from "../streets/answers.js";
import { networkChangePanel, networkPanel } from "../streets/network_panel.js";
import { closeUp } from "../streets/pieces.js";
import { questionFor } from "../streets/question.js";
import { sceneOf } from "../streets/scene.js";
import { segmentPanel } from "../streets/segment_panel.js";
import { stage } from "../streets/stage.js";
import { timeline } from "../streets/timeline.js";
import { toolbar } from "../streets/toolbar.js";
import { awaited } from "./notices.js";

const opened = () =>
  choices.air !== null && choices.view !== "compare" ? choices.receptor : (choices.segment ?? choices.street);
let focused = opened();
let revealed = null;

export const mapView = (run) => streets([run]);

export function compareView(run) {
  if (service.base) return streets([service.base, run]);
  if (service.runs.length > 1 && !service.missingBase) return loading("Loading the baseline");
  if (service.runs.length > 1)
    return notice("There is no such baseline", h("p", "Choose another one above."));
  return notice(
    "Comparing takes two runs",
    h("p", "Change the speed limit, the signal plan or the fleet, and feed the scenario under another name."),
    command("streamsvc feed scenario.sumocfg --run scenario"),
  );
}

function withoutResults(run) {
  const { accepted, ...others } = run.samples;
  const rejected = Object.values(others).reduce((sum, count) => sum + count, 0);
  const counts = `The run “${run.name}” has ${counted(accepted, "accepted sample")}`;
  if (!accepted || run.state !== "live") {
    const advice = rejected
      ? ` and ${counted(rejected, "rejected one")}. Health says why.`
      : ". It takes two of the same vehicle to make a step.";
    return notice("No results", h("p", counts, advice));
  }
  return loading(`${counts}. The map appears when its first ${duration(run.stored.step_s)} are complete.`);
}

function streets(runs) {
  // The service tells of a newly chosen run a moment later, or not at all while it is down.
  const [run, base] = runs.toReversed();
  const isOther = (shown, name) => shown && name !== null && name !== shown.name;
  if (isOther(run, choices.run) || (choices.base !== run.name && isOther(base, choices.base))) {
    return awaited("Loading the run");
  }
  const empty = runs.find((run) => run.stored.end_s === null);
  if (empty) return withoutResults(empty);
  const network = geometryOf(runs);
  const extent = extentOf(runs, choices.whole !== null);
  if (!network || !extent) return awaited("Loading the network");
  const question = questionFor(runs, extent, network.byName.size > 0);
  const times = (told) => !extent.whole && timeline(runs, question, told);
  const mayShowAir = runs.length === 1;
  if (mayShowAir && choices.air !== null) {
    return layout({ ...airParts(runs[0], question, network), times: times() });
  }
  const answer = figuresOf(runs, question);
  const scene = answer && sceneOf(runs, answer, network);
  const seen = scene && closeUp(runs, question, scene);
  // Alerts belong to the present, so they are not laid over the past, but for their own window.
  const isOwnTime = (alert) => question.latest || alert.end_s === question.period.end_s;
  const alerts = runs.length === 1 ? worstFirst(run).filter(isOwnTime) : [];
  return layout({
    toolbar: toolbar(question, scene, mayShowAir && layerSwitch()),
    stage: scene ? stage(seen, alerts) : h("div.stage", awaited("Adding up the period")),
    times: times(answer?.summary),
    panel: scene && panel(runs, { ...scene, scale: seen.scale }, answer, question, alerts),
  });
}

export function layout(parts) {
  const aside = { key: opened(), "aria-label": "Figures", tabindex: -1, after: follow };
  return h("div.streets", parts.toolbar, parts.stage, parts.times, h("aside", aside, parts.panel));
}

/** A new panel takes the focus that the last one held. On a narrow screen it comes into view, once filled. */
function follow(aside) {
  if (opened() !== focused && document.activeElement === document.body) aside.focus({ preventScroll: true });
  focused = opened();
  const lead = aside.firstElementChild;
  if (opened() === revealed || !lead || lead.matches(":has(.spinner)")) return;
  revealed = opened();
  if (revealed !== null) lead.scrollIntoView({ block: "nearest" });
}

function panel(runs, scene, answer, question, alerts) {
  const isPlace = ({ place }) => Object.keys(place).length > 0;
  if (isPlace(question)) return segmentPanel(runs, scene, answer, question, alerts);
  if (isPlace(answer)) return loading("Loading the network's figures");
  if (scene.comparing) return networkChangePanel(scene, answer, question);
  return networkPanel(runs[0], scene, answer, alerts);
}

addEventListener("keydown", (event) => event.key === "Escape" && choose({ segment: null, receptor: null }));
