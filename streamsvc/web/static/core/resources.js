// Data that views ask for while they draw. They get what is at hand, and are drawn again when more has come.

import { redraw } from "./redraw.js";

const RETRY_MS = 3000;
const slots = new Map();
const memos = new Map();

/**
 * The latest result of `load(wanted)`. While `wanted` is loading, an earlier result of the same `subject`
 * stands in; null if there is none. A slot has one request under way at most, however fast wishes change.
 */
export function resource(name, subject, wanted, load) {
  if (!slots.has(name)) slots.set(name, { retryAt: 0 });
  const slot = slots.get(name);
  const [about, key] = [JSON.stringify(subject), JSON.stringify([subject, wanted])];
  if (slot.key !== key && !slot.loading && (slot.failed !== key || Date.now() > slot.retryAt)) {
    slot.loading = true;
    load(wanted)
      .then(
        (value) => Object.assign(slot, { key, about, value, error: null }),
        (error) => Object.assign(slot, { error, failed: key, retryAt: Date.now() + RETRY_MS }),
      )
      .finally(() => {
        slot.loading = false;
        redraw();
      });
  }
  return slot.about === about ? slot.value : null;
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
