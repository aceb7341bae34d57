// Compare, for a study: a variant against its baseline, drawn as two runs are.

import { choices, choose, settle } from "../core/choices.js";
import { h } from "../core/dom.js";
import { memo } from "../core/resources.js";
import { service } from "../core/service.js";
import { asOptions, picker } from "../parts/controls.js";
import { notice } from "../parts/figures.js";
import { sentence } from "../streets/air.js";
import { sceneOf } from "../streets/scene.js";
import { stage } from "../streets/stage.js";
import { toolbar } from "../streets/toolbar.js";
import { awaited } from "../views/notices.js";
import { layout } from "../views/streets.js";
import { chosenStudy, studyAnswer, studyFigures, studyGeometry, studyQuestion } from "./answers.js";
import { studyPanel } from "./panel.js";

const RUNS = ""; // no study has this name
const LEAST_TINT = 0.07; // of the ramp, to either side of its grey middle

/** In the header: two runs, or which study. */
export function studyPicker() {
  const [study, names] = [chosenStudy(), service.studies];
  if (!names.length && study === null) return null;
  const options = [
    { value: RUNS, label: "None: two runs", disabled: names.length > 0 && service.runs.length < 2 },
    ...asOptions([...new Set([...names, study ?? names[0]])]),
  ];
  const open = (name) => choose({ study: name === RUNS ? null : name, variant: null, period: null });
  return h("label", { key: "Study" }, h("span", "Study"), picker("Study", options, study ?? RUNS, open));
}

function troubled(name, trouble) {
  const parts = sentence(trouble).split("`");
  const text = parts.map((part, index) => (index % 2 ? h("code", part) : part));
  return notice(`The study “${name}” cannot be opened`, h("p", text));
}

export function studyView(name) {
  if (!service.studies.includes(name)) {
    const advice = ["Start the service with ", h("code", "--study FOLDER"), ", or choose another above."];
    return notice(`There is no study named “${name}”`, h("p", advice));
  }
  const study = studyAnswer(name);
  if (!study) return awaited("Opening the study");
  if (study.trouble) return troubled(name, study.trouble);
  if (!study.comparisons.length) {
    return notice("This study has no variants", h("p", "Its report.html shows the baseline alone."));
  }
  const question = studyQuestion(name, study);
  const { variant, period } = question.query;
  settle({ variant, period: period || null });
  const network = studyGeometry(question);
  const answer = studyFigures(question, choices.segment || null);
  const trouble = network?.trouble ?? answer?.trouble;
  if (trouble) return troubled(name, trouble);
  const scene = network && answer && studyScene(study, answer, network);
  return layout({
    toolbar: toolbar(question, scene, pickers(question)),
    stage: scene ? stage(scene, []) : h("div.stage", awaited("Opening the study")),
    panel: scene && studyPanel(study, scene, answer),
  });
}

function pickers({ query, variants, periods }) {
  const one = (label, key, names) =>
    picker(label, asOptions(names), query[key], (name) => choose({ [key]: name }), { title: label });
  return h(
    "div.cases",
    one("Variant", "variant", variants),
    query.period && one("Period", "period", periods),
  );
}

/** Grey is kept for what may be chance, so a change that the study marks has some colour however small. */
function studyScene({ baseline, seeds }, answer, network) {
  const { study, variant, period } = answer.query;
  const sides = [{ name: `${baseline} ${variant} ${period}` }, { name: `study ${study}` }];
  const scene = sceneOf(sides, answer, network);
  return memo("study scene", [scene], () => {
    const tinted = (value) => {
      const away = Math.max(Math.abs(scene.scale.place(value) - 0.5), LEAST_TINT);
      return 0.5 + Math.sign(value) * away;
    };
    const scale = seeds > 1 ? { ...scene.scale, place: tinted } : scene.scale;
    const withoutMap = ["This study has no geometry. For a map, give its file a ", h("code", "network"), "."];
    return { ...scene, scale, withoutMap, tested: seeds > 1 };
  });
}
