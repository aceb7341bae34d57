// From close up, the map shows lanes and pieces in place of whole segments.

import { get } from "../core/api.js";
import { choices, settle } from "../core/choices.js";
import { h } from "../core/dom.js";
import { percent, round, unitFor } from "../core/format.js";
import { measuredUnit } from "../core/quantities.js";
import { memo, resource } from "../core/resources.js";
import { changeScale, levelScale, topOf } from "../core/scales.js";
import { piecesOf } from "../map/pieces.js";
import { namesOf, queryOf, revisionsOf, valueOf } from "./answers.js";
import { viewInSight } from "./stage.js";

const FROM_PX_PER_M = 0.8; // where a lane is wide enough to show a colour
const UNSEEN_SHARE = 0.005;

export const haveLabel = (runs, label) => runs.every((run) => run.stored.labels.includes(label));
export const serveWith = (what, flags) => [`For ${what}, start the service with `, h("code", flags), "."];

export function spreadNotes({ spread_share, spread_along_share }) {
  const note = (share, rest) => share >= UNSEEN_SHARE && `${percent(share)} of this traffic has ${rest}.`;
  return [
    note(spread_along_share, "no position, and is spread evenly along its segment"),
    note(spread_share - spread_along_share, "a position but no lane, and is spread over the lanes"),
  ];
}

/** An answer's columns as an object for each row. */
export function rowsOf(columns) {
  const names = Object.keys(columns);
  return columns.segment.map((_, index) => {
    const row = {};
    for (const name of names) row[name] = columns[name][index];
    row.value = valueOf(row);
    return row;
  });
}

/** Somewhat more than is in view, on a coarse grid, so that a small move needs no request. */
function boxAround([west, south, east, north]) {
  const step = 2 ** Math.round(Math.log2(Math.max(east - west, north - south) / 5));
  const [down, up] = [(x) => step * Math.floor(x / step - 0.5), (x) => step * Math.ceil(x / step + 0.5)];
  return [down(west), down(south), up(east), up(north)];
}

function load(runs, question, box) {
  const [west_m, south_m, east_m, north_m] = box;
  const query = { ...queryOf(runs, question), west_m, south_m, east_m, north_m };
  return resource("pieces", namesOf(runs), [query, revisionsOf(runs)], async () => ({
    ...query,
    box,
    ...(await get("figures/pieces", query)),
  }));
}

/** The scene for the map. It may have `pieces`, and then a scale that suits them, and `notes` for the legend. */
export function closeUp(runs, question, scene) {
  const seen = sceneInSight(runs, question, scene);
  settle({ piece_top: seen.pieces ? seen.scale.high : null });
  return seen;
}

function sceneInSight(runs, question, scene) {
  const view = viewInSight();
  if (!(view?.scale >= FROM_PX_PER_M) || !scene.network.shapes.length || choices.list) return scene;
  const noted = (key, note) => memo("noted", [scene, key], () => ({ ...scene, notes: [note] }));
  if (!haveLabel(runs, "lane") && !haveLabel(runs, "from_m")) {
    return choices.area ? noted("", serveWith("lanes and pieces", "--by-lane --piece 10")) : scene;
  }
  const answer = load(runs, question, boxAround(view.box));
  if (answer?.quantity !== scene.quantity || answer.measure !== scene.measure) return scene;
  const trouble =
    answer.trouble || (!answer.by_lane && !answer.piece_m && "These runs' pieces differ in length.");
  if (trouble) return noted(trouble, trouble);
  const pieces = memo("pieces", [answer, scene.geometry], () => ({
    ...piecesOf(rowsOf(answer.columns), scene.geometry),
    box: answer.box,
  }));
  return memo("divided", [scene, pieces, choices.piece_top], (last) => divided(scene, pieces, answer, last));
}

function divided(scene, pieces, answer, last) {
  const { by_lane, piece_m } = answer;
  const values = pieces.shapes.filter(({ reading }) => reading.telling).map(({ reading }) => reading.value);
  const top = topOf(values, choices.piece_top, last?.kind === scene.kind && last.scale.high);
  const parts = [by_lane && "lane", piece_m && `piece of ${round(piece_m)} m`].filter(Boolean);
  return {
    ...scene,
    pieces,
    scale: (scene.comparing ? changeScale : levelScale)(top),
    multiple: unitFor(top / 5, measuredUnit(scene.quantity, scene.measure)),
    notes: [`By ${parts.join(" and ")}.`, ...spreadNotes(answer)].filter(Boolean),
  };
}
