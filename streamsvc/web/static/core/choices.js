// What the user has chosen. It lives in the address, so that any view can be bookmarked, sent or gone back to.

import { redraw } from "./redraw.js";

// The tops of the colour scales. They say what was shown, and hold only while they fit.
const SCALES = ["top", "piece_top", "air_top"];
const NAMES = [
  "view",
  "run",
  "follow",
  "base",
  "quantity",
  "measure",
  "span",
  "whole",
  "at",
  "segment",
  "street",
  "vehicle",
  "recent",
  "list",
  "area",
  "air",
  "limit",
  "wind",
  "receptor",
  "study",
  "variant",
  "period",
  ...SCALES,
];
const PLACES = ["segment", "street"]; // one is open at a time
const WRITE_AFTER_MS = 100; // browsers limit how often the address may change
const WHEEL_PAUSE_MS = 700;

export const choices = {};
const settled = {}; // what the page took where the user chose nothing
let inGesture = false;
let wheeledAtMs = -Infinity;
let writing = null;

const textOf = (value) => (value == null ? null : String(value));

export function addressWith(changes) {
  const given = Object.entries({ ...choices, ...changes }).filter(([, value]) => value != null);
  return `#${new URLSearchParams(given)}`.replaceAll("%2C", ",");
}

// The entry's state outlasts a reload but is not copied with the address. So a link keeps the run that was
// shown, while this tab knows that nobody chose it, and moves on to the next.
function write(method = "replaceState") {
  clearTimeout(writing);
  writing = null;
  const unchosen = NAMES.filter((name) => choices[name] === null && !SCALES.includes(name));
  const defaults = [...unchosen, ...SCALES].filter((name) => settled[name] !== null);
  const address = addressWith(Object.fromEntries(defaults.map((name) => [name, settled[name]])));
  history[method]({ unchosen }, "", address);
}

function read() {
  clearTimeout(writing);
  [writing, inGesture] = [null, false];
  const given = new URLSearchParams(location.hash.slice(1));
  const unchosen = history.state?.unchosen ?? [];
  for (const name of NAMES) {
    choices[name] = unchosen.includes(name) ? null : given.get(name);
    settled[name] = unchosen.includes(name) ? given.get(name) : null;
  }
  redraw();
}

/** The changes that are any, as text. */
function news(changes) {
  const closed = PLACES.some((name) => name in changes) ? PLACES.map((name) => [name, null]) : [];
  const all = Object.entries({ ...Object.fromEntries(closed), ...changes });
  return all.map(([name, value]) => [name, textOf(value)]).filter(([name, text]) => text !== choices[name]);
}

function enter(changed) {
  if (writing) write();
  for (const [name, text] of changed) choices[name] = text;
  write("pushState");
}

/** A step that Back undoes. Null goes back to the default. */
export function choose(changes) {
  const changed = news(changes);
  if (!changed.length) return;
  enter(changed);
  inGesture = false;
  redraw();
}

/** For each move of a drag, a zoom or a replay, which Back undoes as one. `lazily` draws once it rests. */
export function adjust(changes, { lazily = false } = {}) {
  const changed = news(changes);
  if (!changed.length) return;
  if (inGesture) for (const [name, text] of changed) choices[name] = text;
  else enter(changed);
  inGesture = true;
  clearTimeout(writing);
  writing = setTimeout(() => (write(), redraw()), WRITE_AFTER_MS);
  if (!lazily) redraw();
}

/** For what follows from the last step, and is undone with it. */
export function amend(changes) {
  for (const [name, text] of news(changes)) choices[name] = text;
  write();
  redraw();
}

/** Says which defaults are on screen, so that a copied link shows the same. They stay defaults here. */
export function settle(defaults) {
  const changed = Object.entries(defaults).filter(([name, value]) => textOf(value) !== settled[name]);
  for (const [name, value] of changed) settled[name] = textOf(value);
  if (changed.length) write();
}

/** The open street stays open, to be seen in another scenario. Null is the newest run, with nothing open. */
export function chooseRun(run) {
  choose({ run, follow: null, at: null, vehicle: null, ...(run === null && { segment: null }) });
}

function endGestureAt(type, ends = () => true) {
  addEventListener(type, (event) => ends(event) && (inGesture = false), { capture: true, passive: true });
}

endGestureAt("pointerdown", (event) => event.isPrimary);
endGestureAt("keydown", (event) => !event.repeat);
endGestureAt("wheel", ({ timeStamp }) => {
  const pauseMs = timeStamp - wheeledAtMs;
  wheeledAtMs = timeStamp;
  return pauseMs > WHEEL_PAUSE_MS;
});
addEventListener("popstate", read);
read();
