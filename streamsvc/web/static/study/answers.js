// What a study has found. The figures are read from its folder, so nothing here depends on a run.

import { get, getAll, orTrouble } from "../core/api.js";
import { choices } from "../core/choices.js";
import { resource } from "../core/resources.js";
import { service } from "../core/service.js";
import { networkGeometry } from "../map/geometry.js";

const LOOK_EVERY_MS = 3000; // for a study that finishes or is run again
const FIRST_QUANTITY = "nox_g";

/** The name of the study that Compare shows, or null. Without two runs, there is nothing else to compare. */
export const chosenStudy = () =>
  choices.study ?? (service.runs.length < 2 ? service.studies[0] : null) ?? null;

export function studyAnswer(study) {
  const look = Math.floor(Date.now() / LOOK_EVERY_MS);
  return resource("study", study, look, async () => {
    const answer = await get("study", { study });
    Object.assign(service.quantities, answer.quantities); // a year has some that no run has
    return answer;
  });
}

/** The user's choices, made to fit the study. */
export function studyQuestion(study, { comparisons, revision }) {
  const among = (values, chosen, first = values[0]) => (values.includes(chosen) ? chosen : first);
  const [variants, periods] = ["variant", "period"].map((key) => [
    ...new Set(comparisons.map((each) => each[key])),
  ]);
  const [variant, period] = [among(variants, choices.variant), among(periods, choices.period)];
  const { quantities, measures } = comparisons.find((it) => it.variant === variant && it.period === period);
  return {
    query: { study, variant, period },
    revision,
    variants,
    periods,
    quantities,
    quantity: among(quantities, choices.quantity, among(quantities, FIRST_QUANTITY)),
    measures,
    measure: among(measures, choices.measure),
    hidesOthers: true,
  };
}

export function studyGeometry({ query, revision }) {
  const load = async () => {
    const sides = ["variant", "baseline"].map((side) => getAll("study/network", { ...query, side }));
    return { ...networkGeometry(await Promise.all(sides)), visited: [] };
  };
  return resource("study geometry", [query.study, query.variant, revision], query, () => orTrouble(load()));
}

/** The map's `segments`, and the panel's `rows` of the network or of one segment. They come together. */
export function studyFigures({ query, revision, quantity, measure }, segment) {
  const key = JSON.stringify([query, revision, quantity, measure]);
  const load = async (last) => {
    const [segments, { rows, notes }] = await Promise.all([
      last?.key === key ? last.segments : getAll("study/segments", { ...query, quantity, measure }),
      get("study/changes", { ...query, segment }),
    ]);
    return { key, query, quantity, measure, segment, segments, rows, notes };
  };
  return resource("study figures", [query, revision], [key, segment], (_, last) => orTrouble(load(last)));
}
