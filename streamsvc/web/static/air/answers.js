// What the service says of the air: at the receptors, over the view, and of one receptor's roads and past.

import { get, orTrouble } from "../core/api.js";
import { choices } from "../core/choices.js";
import { AIR_LABELS } from "../core/quantities.js";
import { resource } from "../core/resources.js";
import { partOfRun } from "../streets/answers.js";
import { chosenWind } from "./wind.js";

const HISTORY_WORK = 2e7; // in segments times receptors, with what reading a segment's rows costs besides
const READING_WORK = 100;
const [FEWEST_WINDOWS, MOST_WINDOWS] = [6, 60];

export function airQuery(run, { period }) {
  const pollutant = Object.hasOwn(AIR_LABELS, choices.air) ? choices.air : null;
  return { run: run.name, ...period, pollutant, limit: choices.limit, ...chosenWind() };
}

export function boxQuery({ box }) {
  const [west_m, south_m] = box.slice(0, 2).map(Math.floor);
  const [east_m, north_m] = box.slice(2).map(Math.ceil);
  return { west_m, south_m, east_m, north_m };
}

// An answer stands in for the next only while both show the same thing.
const subjectOf = ({ run, pollutant, limit }) => [run, pollutant, limit];

// A live run's revision changes with each message. Its results change only with each step.
const revisionOf = (run) => (run.state === "live" ? run.stored.revision : run.revision);

/** With the `query` that it answers, which the surface and the shares then ask too. */
export function layerAnswer(run, query) {
  const load = async () => ({ ...(await orTrouble(get("air/layer", query))), query });
  return resource("air layer", subjectOf(query), [query, revisionOf(run)], load);
}

let rest = { untilMs: 0 };

/** While only the run moves on, a surface stays for as long as it took, since the service rests that long. */
export function surfaceAnswer(run, query, view) {
  const chosen = JSON.stringify([{ ...query, begin_s: null, end_s: null }, choices.at, choices.span, view]);
  const isFollowing = run.state === "live" && choices.at === null;
  const rests = isFollowing && rest.chosen === chosen && Date.now() < rest.untilMs;
  const wanted = rests ? rest.wanted : [{ ...query, ...boxQuery(view) }, revisionOf(run)];
  return resource("air surface", subjectOf(query), wanted, async () => {
    const beganMs = Date.now();
    const answer = await orTrouble(get("air/surface", wanted[0]));
    rest = { chosen, wanted, untilMs: 2 * Date.now() - beganMs };
    return answer;
  });
}

export function sharesAnswer(run, { pollutant, limit, ...query }, receptor) {
  return resource("air shares", [run.name, receptor], [query, revisionOf(run)], () =>
    orTrouble(get("air/shares", { ...query, receptor })),
  );
}

/** The run's own windows around the period, as many as are quick to compute. */
export function historyAnswer(run, { extent, period }, receptor, receptorCount) {
  const affordable = HISTORY_WORK / (Math.max(run.segments, 1) * (receptorCount + READING_WORK));
  const { window_s } = run;
  const half_s = window_s * Math.round(Math.min(Math.max(affordable, FEWEST_WINDOWS), MOST_WINDOWS) / 2);
  const first_s = Math.floor(extent.begin_s / window_s) * window_s;
  const last_s = (run.state === "live" ? Math.floor : Math.ceil)(extent.end_s / window_s) * window_s;
  const end_s = Math.min(last_s, Math.max(first_s + 2 * half_s, Math.ceil(period.end_s / half_s) * half_s));
  const times = { begin_s: Math.max(first_s, end_s - 2 * half_s), end_s };
  const query = { run: run.name, receptor, window_s, ...times, ...chosenWind() };
  const load = async () => {
    const pages = [];
    do pages.push(await get("air/history", { ...query, cursor: pages.at(-1)?.next }));
    while (pages.at(-1).next);
    return {
      ...times,
      part: partOfRun(times, extent, window_s),
      windows: pages.flatMap((page) => page.windows),
    };
  };
  return resource("air history", [run.name, receptor], [query, run.state === "live" || run.revision], load);
}
