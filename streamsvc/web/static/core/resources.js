// Data that views ask for while they draw. They get what is at hand, and are drawn again when more has come.

import { choices } from "./choices.js";
import { redraw } from "./redraw.js";

const RETRY_MS = 3000;
const STAND_IN_MS = 3000;
const LOOKS = ["area", "top", "piece_top", "air_top", "list"]; // choices that change no figure
const slots = new Map();
const memos = new Map();

const chosenNow = () => JSON.stringify(Object.entries(choices).filter(([name]) => !LOOKS.includes(name)));

/**
 * The latest result of `load(wanted, earlierResult)`, or null. While `wanted` is loading, an earlier result of
 * the same `subject` may stand in. A slot has one request under way at most, however fast wishes change.
 */
export function resource(name, subject, wanted, load) {
  if (!slots.has(name)) slots.set(name, { retryAt: 0 });
  const slot = slots.get(name);
  const [about, key, chosen] = [JSON.stringify(subject), JSON.stringify([subject, wanted]), chosenNow()];
  if (slot.key === key) Object.assign(slot, { chosen, overtakenAt: null });
  else if (!slot.loading && (slot.failed !== key || Date.now() > slot.retryAt)) {
    slot.loading = true;
    load(wanted, slot.key && slot.value)
      .then(
        (value) => Object.assign(slot, { key, about, chosen, value, error: null, overtakenAt: null }),
        (error) => Object.assign(slot, { error, failed: key, retryAt: Date.now() + RETRY_MS }),
      )
      .finally(() => {
        slot.loading = false;
        redraw();
      });
  }
  return slot.about === about && (slot.chosen === chosen || mayStandIn(slot)) ? slot.value : null;
}

/** The answer to an earlier choice bridges a moment. Left for longer, it would be read as the new one's. */
function mayStandIn(slot) {
  if (!slot.overtakenAt) {
    slot.overtakenAt = Date.now();
    setTimeout(redraw, STAND_IN_MS + 1);
  }
  return !slot.error && Date.now() - slot.overtakenAt < STAND_IN_MS;
}

export const anythingLoading = () => [...slots.values()].some((slot) => slot.loading);

/** The error of a request that is still being tried again. */
export function failure() {
  return [...slots.values()].find((slot) => slot.error && Date.now() < slot.retryAt + RETRY_MS)?.error;
}

/** After an outage, the service may have another store with runs of the same names. */
export function doubtEverything() {
  for (const slot of slots.values()) Object.assign(slot, { key: null, error: null, retryAt: 0 });
}

export function forgetEverything() {
  slots.clear();
  memos.clear();
}

/** `compute()`, called again only when one of the inputs is another. It is given its previous result. */
export function memo(name, inputs, compute) {
  const last = memos.get(name);
  if (!last?.inputs.every((input, index) => input === inputs[index])) {
    memos.set(name, { inputs, value: compute(last?.value) });
  }
  return memos.get(name).value;
}
