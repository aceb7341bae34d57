// Under the map: the whole network over time, which is also the slider for the past.

import { adjust, choose } from "../core/choices.js";
import { freshContext, h } from "../core/dom.js";
import { duration, moment, period as periodText } from "../core/format.js";
import { labelOf } from "../core/quantities.js";
import { redraw } from "../core/redraw.js";
import { anythingLoading } from "../core/resources.js";
import { service } from "../core/service.js";
import { drawAxes, linear, timeTicks } from "../parts/axes.js";
import { drawSeries, upward } from "../parts/chart.js";
import { iconButton, segmented } from "../parts/controls.js";
import { swatch } from "../parts/figures.js";
import { runPill } from "../parts/states.js";
import { curvesOf, networkHistory } from "./answers.js";

const REPLAY_EVERY_MS = 300;
const MOST_REPLAY_FRAMES = 150;
let replay = null;
let shown = null; // the latest question, and its element

/** The baseline, if there is one, is grey. */
export const seriesColours = (runs) => ["baseline", "accent"].slice(-runs.length);

/** `told` is the period of the figures on screen, which is the chosen one as soon as they have come. */
export function timeline(runs, question, told = question.period) {
  const { extent, period, step_s, spans, span, latest } = question;
  const live = runs.find((run) => run.state === "live");
  const history = networkHistory(runs, question);
  const slider = h("input", {
    type: "range",
    "aria-label": "Time",
    "aria-valuetext": moment(period.end_s),
    min: extent.begin_s,
    max: extent.end_s,
    step: step_s,
    value: period.end_s,
    oninput: (event) => goTo(Number(event.target.value), question),
  });
  const spanOptions = [
    ...spans.map((value) => ({ value, label: duration(value) })),
    { value: "all", label: "All" },
  ];
  return h(
    "div.timeline",
    { after: (element) => (shown = { question, element }) },
    h(
      "div.controls",
      replay ? iconButton("pause", "Pause", pause) : iconButton("play", "Replay", () => play(question)),
      h("output", { "aria-live": "off" }, periodText(...covered(told, runs))),
      latest
        ? live && service.link === "up" && runPill(live)
        : h(
            "button.latest",
            { onclick: () => (pause(), choose({ at: null })), "data-heir": ".track input" },
            live ? "Back to live" : "To the end",
          ),
      h(
        "p",
        history &&
          runs.map((run, index) =>
            swatch(
              seriesColours(runs)[index],
              runs.length > 1 ? run.name : `${labelOf(history.quantity)} on the whole network`,
            ),
          ),
      ),
      segmented("Length of the period", spanOptions, span, (value) => choose({ span: value })),
    ),
    h(
      "div.track",
      h("canvas", { "aria-hidden": true, after: (canvas) => paint(canvas, history, runs, question) }),
      slider,
    ),
  );
}

/** A run may begin or end within a step. */
function covered({ begin_s, end_s }, runs) {
  const [firsts_s, lasts_s] = ["data_begin_s", "data_end_s"].map((end) => runs.map((run) => run.stored[end]));
  const [first_s, last_s] = [Math.max(begin_s, Math.min(...firsts_s)), Math.min(end_s, Math.max(...lasts_s))];
  return first_s < last_s ? [first_s, last_s] : [begin_s, end_s];
}

function paint(canvas, history, runs, { extent, period, span }) {
  const series = (history ? curvesOf(history, "per_h") : []).map((curve, index) => ({
    ...curve,
    colour: seriesColours(runs)[index],
    filled: index === runs.length - 1,
  }));
  const context = freshContext(canvas);
  const [x, y] = [linear(extent.begin_s, extent.end_s, 6, canvas.clientWidth - 6), upward(series, canvas)];
  drawAxes(context, x, timeTicks(x), y, [[0, ""]]);
  drawSeries(context, series, x, y, span !== "all" && [period.begin_s, period.end_s]);
}

function goTo(time_s, { extent }) {
  pause();
  adjust({ at: time_s < extent.end_s ? time_s : null });
}

function pause() {
  clearInterval(replay);
  replay = null;
  redraw();
}

function play({ latest, extent, span, spans }) {
  if (latest) adjust({ at: extent.begin_s, span: span === "all" ? spans[0] : span });
  replay = setInterval(advance, REPLAY_EVERY_MS);
  redraw();
}

function advance() {
  const { extent, period, step_s, latest } = shown.question;
  if (!shown.element.isConnected) return pause();
  if (latest) return goTo(Infinity, shown.question);
  const stride_s = step_s * Math.ceil((extent.end_s - extent.begin_s) / step_s / MOST_REPLAY_FRAMES);
  if (!anythingLoading()) adjust({ at: period.end_s + stride_s });
}

addEventListener("popstate", pause); // or the replay would at once overwrite what Back has restored
