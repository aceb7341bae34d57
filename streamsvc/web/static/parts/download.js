// Saving an answer as a file. A plain link could not carry the token.

import { request } from "../core/api.js";
import { h } from "../core/dom.js";
import { redraw } from "../core/redraw.js";

const KEPT_MS = 60_000; // for the browser to begin saving
const attempts = new Map(); // by button: `busy`, or the `error` of the latest

async function save(label, path, query, name) {
  attempts.set(label, { busy: true });
  redraw();
  try {
    const href = URL.createObjectURL(await (await request(path, query)).blob());
    Object.assign(document.createElement("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), KEPT_MS);
    attempts.delete(label);
  } catch (error) {
    attempts.set(label, { error });
  }
  redraw();
}

export function downloadButton(label, path, query, name) {
  const { busy = false, error } = attempts.get(label) ?? {};
  return [
    h("button", { onclick: () => busy || save(label, path, query, name), "aria-busy": busy }, label),
    error && h("span.caution", { role: "status" }, `Nothing was saved: ${error.message}.`),
  ];
}
