// What the service has to say to a question. Each answer repeats what was asked, and is labelled from that.

import { get, getAll } from "../core/api.js";
import { duration } from "../core/format.js";
import { resource } from "../core/resources.js";
import { networkGeometry } from "../map/geometry.js";
import { quickSteps } from "./question.js";

export const namesOf = (runs) => runs.map((run) => run.name);
export const revisionsOf = (runs) =>
  runs.map(({ state, stored }) => [state, stored.revision, stored.data_end_s]);
const runsIn = (runs) => ({ run: runs.at(-1).name, base: runs.at(-2)?.name });

/** What every route of the figures takes, but for the place. */
export function queryOf(runs, { extent, period, quantity, measure }) {
  return { ...runsIn(runs), ...(extent.whole ? { whole: true } : period), quantity, measure };
}

/** Without a network, `visited` names every place that has had traffic, so a quiet minute has its map too. */
export function geometryOf(runs) {
  const ofEach = (path, query) =>
    Promise.all(runs.toReversed().map((run) => getAll(path, { run: run.name, ...query?.(run) })));
  return resource("geometry", namesOf(runs), null, async () => {
    const network = networkGeometry(await ofEach("network"));
    if (network.shapes.length) return network;
    const sums = await ofEach("segments", (run) => ({ quantity: run.stored.quantities[0] }));
    return { ...network, visited: sums.flatMap(({ columns }) => columns.segment) };
  });
}

/** The time that can be asked about: for two runs, that which both cover. */
export function extentOf(runs, whole) {
  if (runs.length === 1) return runs[0].stored;
  const query = { ...runsIn(runs), whole };
  return resource("extent", query, revisionsOf(runs), () => get("figures/extent", query));
}

/** The map's `segments` and the panel's `summary`. They come together, so both are of the same period. */
export function figuresOf(runs, question) {
  const { quantity, measure, span, place } = question;
  const query = queryOf(runs, question);
  const key = JSON.stringify([query, revisionsOf(runs)]);
  return resource("figures", namesOf(runs), [key, span, place], async (_, last) => {
    const [segments, summary] = await Promise.all([
      last?.key === key ? last.segments : getAll("figures/segments", query),
      get("figures", { ...query, ...place }),
    ]);
    return { key, query, quantity, measure, span, place, segments, summary };
  });
}

function history(slot, runs, place, query) {
  const load = async () => ({ ...query, ...(await get("figures/history", { ...query, ...place })) });
  return resource(slot, [namesOf(runs), place], [query, revisionsOf(runs)], load);
}

export function networkHistory(runs, { quantity }) {
  return history("timeline", runs, {}, { ...runsIn(runs), quantity, points: 400 });
}

/** The time around the slider, and at least the period. */
export function placeHistory(runs, question) {
  const { extent, period, step_s, place } = question;
  const half_s = Math.round(quickSteps(runs) / 2) * step_s;
  const end_s = Math.min(
    extent.end_s,
    Math.max(extent.begin_s + 2 * half_s, Math.ceil(period.end_s / half_s) * half_s),
  );
  const begin_s = Math.min(period.begin_s, Math.max(extent.begin_s, end_s - 2 * half_s));
  return history("history", runs, place, { ...queryOf(runs, question), begin_s, end_s, points: 60 });
}

/** Says so where a history leaves some of the run out. The newest `slack_s` may be yet to come. */
export function partOfRun({ begin_s, end_s }, extent, slack_s = extent.step_s) {
  const isPart = begin_s > extent.begin_s || end_s < extent.end_s - slack_s;
  return isPart && `only ${duration(end_s - begin_s)} around the slider`;
}

/** For each run of a history, the points of one column. The first and last reach to the ends of the axis. */
export function curvesOf({ begin_s, end_s, sides }, column, onlyTelling = false) {
  return sides.map((side) => {
    const x = side.begin_s.map((begin, row) => (begin + side.end_s[row]) / 2);
    const y = side[column].map((value, row) => (onlyTelling && !side.telling[row] ? null : value));
    return { x: [begin_s, ...x, end_s], y: [y[0], ...y, y.at(-1)] };
  });
}

/** JSON has no infinity, which is what standing traffic emits per kilometre. */
export const valueOf = ({ value, standing }) => (standing ? Infinity : value);

/** Each segment's row of the columns, in their order. */
export function readingsOf({ segment, ...columns }) {
  const names = Object.keys(columns);
  const readingAt = (row) => {
    const reading = {};
    for (const name of names) reading[name] = columns[name][row];
    reading.value = valueOf(reading);
    return reading;
  };
  return new Map(segment.map((name, row) => [name, readingAt(row)]));
}
