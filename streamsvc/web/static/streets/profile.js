// A segment or street along its length, where a queue shows as a peak before the stop line.

import { get } from "../core/api.js";
import { freshContext, h } from "../core/dom.js";
import { amount, figure, round, unitFor } from "../core/format.js";
import { labelOf, measuredUnit } from "../core/quantities.js";
import { redraw } from "../core/redraw.js";
import { memo, resource } from "../core/resources.js";
import { token } from "../core/theme.js";
import { drawAxes, linear, numberTicks } from "../parts/axes.js";
import { drawSeries, LEFT_PX, upward } from "../parts/chart.js";
import { hint, section, shown, swatch } from "../parts/figures.js";
import { namesOf, queryOf, revisionsOf } from "./answers.js";
import { haveLabel, rowsOf, serveWith, spreadNotes } from "./pieces.js";
import { seriesColours } from "./timeline.js";

const TITLE = "Along its length";
const MOST_CHAINS = 4;
const WAYS = ["north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west"];
let pointed = null; // the chain under the pointer, and the distance along it

function load(runs, question) {
  // A total depends on the length of the piece, so along the road it is shown per kilometre.
  const measure = question.measure === "total" ? "km_h" : question.measure;
  const query = { ...queryOf(runs, question), measure, ...question.place };
  return resource("profile", [namesOf(runs), question.place], [query, revisionsOf(runs)], async () => {
    const { columns, ...answer } = await get("figures/profile", query);
    return { ...query, ...answer, rows: rowsOf(columns) };
  });
}

export function profileSection(runs, question, { network }) {
  const { segment, street } = question.place;
  if (!network.byName.has(segment) && !network.streets.has(street)) return null;
  const advice = !haveLabel(runs, "from_m") && hint(serveWith("the peak at a stop line", "--piece 10"));
  if (advice && !street) return section(TITLE, null, advice);
  const answer = load(runs, question);
  if (!answer || answer.trouble) return answer && section(TITLE, null, hint(answer.trouble));

  const { chains, rows, quantity, measure, piece_m } = answer;
  const series = memo("profile", [answer], () =>
    chains.slice(0, MOST_CHAINS).map((_, chain) => stepsOf(runs, answer, chain)),
  );
  const highest = series.flat().reduce((top, { y }) => y.reduce((a, b) => Math.max(a, b ?? 0), top), 0);
  const multiple = unitFor(highest / 5, measuredUnit(quantity, measure));
  const notes = [
    chains.length > MOST_CHAINS && `The longest ${MOST_CHAINS} of its ${chains.length} stretches.`,
    !advice && !piece_m && "These runs' pieces differ in length, so each segment is one step.",
    ...spreadNotes(answer),
  ];
  const picture = (_, chain) => {
    const pieces = rows.filter((row) => row.chain === chain);
    return chainChart({ ...chains[chain], chain, pieces }, series, multiple);
  };
  return section(
    TITLE,
    `${labelOf(quantity)}, ${multiple.name}`,
    series.map(picture),
    runs.length > 1 && h("p", swatch("baseline", "Baseline"), " ", swatch("accent", "Scenario")),
    advice,
    notes.map((note) => note && hint(note)),
  );
}

/** For each run, a level line over each piece, but for those that say little among others. */
function stepsOf(runs, { rows }, chain) {
  const pieces = rows.filter((row) => row.chain === chain);
  const anyTelling = pieces.some((row) => row.telling);
  const isDrawn = (row) => row.telling || (!anyTelling && !row.standing);
  return (runs.length > 1 ? ["before", "after"] : ["value"]).map((column, index) => ({
    column,
    x: pieces.flatMap(endsOf),
    y: pieces.flatMap((row) => Array(2).fill(isDrawn(row) ? row[column] : null)),
    colour: seriesColours(runs)[index],
    filled: index === runs.length - 1,
  }));
}

const endsOf = ({ start_m, from_m, to_m }) => [start_m + from_m, start_m + to_m];

/** A run's highest piece. */
function peakOf(pieces, { y }) {
  const level = (index) => y[2 * index] ?? 0;
  const index = pieces.reduce((best, _, each) => (level(each) > level(best) ? each : best), 0);
  return level(index) > 0 ? pieces[index] : null;
}

function chainChart({ chain, length_m, heading_deg, pieces }, allSeries, multiple) {
  const series = allSeries[chain];
  const across = (canvas) => linear(0, length_m * (1 + 1e-9), LEFT_PX, canvas.clientWidth - 2);
  const point = (at_m) => {
    pointed = at_m === null ? null : { chain, at_m };
    redraw();
  };
  const isPointed = pointed?.chain === chain;
  const pointedAt = isPointed && (pieces.findLast((each) => endsOf(each)[0] <= pointed.at_m) ?? pieces[0]);
  const told = series.map((each) => pointedAt || peakOf(pieces, each));
  const piece = told.at(-1);
  const title =
    heading_deg === null ? "In driving order" : `Towards the ${WAYS[Math.round(heading_deg / 45) % 8]}`;
  const picture = h("canvas", {
    role: "img",
    "aria-label": `Profile ${title.toLowerCase()}`,
    onpointermove: (event) => point(across(event.target).at(event.offsetX)),
    onpointerleave: () => point(null),
    after(canvas) {
      const context = freshContext(canvas);
      const [x, y] = [across(canvas), upward(allSeries.flat(), canvas)];
      const ticks = numberTicks(x, 60).map(([at_m, label]) => [at_m, at_m ? `${label} m` : label]);
      drawAxes(context, x, ticks, y, numberTicks(y, 22, multiple.size));
      drawJoints(context, x, y, pieces);
      drawSeries(context, series, x, y, piece && endsOf(piece));
    },
  });
  const reading = ({ colour, column }, run) => {
    const place = shown(
      column === "before" ? "profile-baseline-place" : "profile-place",
      placeOf(told[run], pieces),
    );
    return h(
      "p.soft",
      swatch(colour, shown(`profile-${column}`, amount(told[run][column], multiple))),
      h("span.note", isPointed ? "At " : "Peak ", place),
    );
  };
  const caption = h("b", title, h("small", `${figure(length_m)} m`));
  const readings = series.map((each, run) => (told[run] ? reading(each, run) : h("p")));
  return h("figure.chart.profile", h("figcaption", caption), picture, readings);
}

/** With its segment, so that nobody need count metres to find a stop line. */
function placeOf(piece, pieces) {
  const own = pieces.filter((each) => each.segment === piece.segment);
  if (own.length === 1) return `${piece.segment} as a whole`;
  const ends = endsOf(piece).map((at_m) => round(Number(at_m.toFixed(1))));
  const part = piece === own.at(-1) ? "end of" : piece === own[0] ? "start of" : "on";
  return `${ends.join("–")} m, ${part} ${piece.segment}`;
}

/** Where one segment ends and the next begins. */
function drawJoints(context, x, y, pieces) {
  context.fillStyle = token("rule");
  for (const { start_m } of pieces.filter((each) => each.start_m > 0 && each.from_m === 0)) {
    context.fillRect(Math.round(x.px(start_m)), y.toPx, 1, y.fromPx - y.toPx);
  }
}
