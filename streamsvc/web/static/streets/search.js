// Finding a street or a segment by its name.

import { h } from "../core/dom.js";
import { counted } from "../core/format.js";
import { redraw } from "../core/redraw.js";
import { memo } from "../core/resources.js";
import { openPlace } from "./stage.js";

const SUGGESTIONS = 8;
// Letters that Unicode does not take for a plain one with an accent.
const PLAIN = { ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ð: "d", þ: "th", ı: "i", ς: "σ" };
const ARROWS = { ArrowDown: 1, ArrowUp: -1 };
let sought = "";
let marked = 0; // the suggestion that Enter opens

/** Without case, accents, spaces, or the hyphens between words. */
function folded(text) {
  const letters = text.normalize("NFKD").toLowerCase();
  const bare = letters.replace(/\p{M}|\s|(?<=\p{L})-(?=\p{L})/gu, "");
  return bare.replace(/[^ -~]/g, (letter) => PLAIN[letter] ?? letter);
}

function entry(kind, name, note, isMinor) {
  const spellings = new Set([name, name.replace(/[äöü]/gi, "$&e")]); // Müller is also written Mueller
  return { kind, name, note, isMinor, keys: [...spellings].map(folded) };
}

function entriesOf({ byName, streets }) {
  const segment = ({ segment: name, street, junction }) =>
    entry("segment", name, junction ? "inside a junction" : street, Boolean(junction));
  return [
    ...[...streets].map(([name, shapes]) => entry("street", name, counted(shapes.length, "segment"), false)),
    ...[...byName.values()].map(segment),
  ];
}

/** The best first: whole names, then beginnings, then the rest. A junction's interior needs its exact id. */
function matches({ geometry, readings }, text) {
  const wanted = folded(text);
  if (!wanted) return [];
  const unmapped = [...readings.keys()].filter((name) => !geometry.byName.has(name));
  const entries = [
    ...memo("search", [geometry], () => entriesOf(geometry)),
    ...unmapped.map((name) => entry("segment", name, "", false)),
  ];
  const order = ({ kind, name, keys, isMinor }) => [
    name !== text.trim(),
    isMinor,
    !keys.includes(wanted),
    kind !== "street",
    !keys.some((key) => key.startsWith(wanted)),
    !readings.has(name),
    name.length,
  ];
  const found = entries.filter(({ keys }) => keys.some((key) => key.includes(wanted)));
  return found
    .map((each) => [order(each), each])
    .sort(([a], [b]) => a.reduce((sign, value, at) => sign || value - b[at], 0))
    .slice(0, SUGGESTIONS)
    .map(([, each]) => each);
}

function type(text) {
  [sought, marked] = [text, 0];
  redraw();
}

function open(found) {
  if (!found) return;
  openPlace({ [found.kind]: found.name });
  type("");
}

function onKey(event, count) {
  if (event.key === "Escape" && sought) {
    event.stopPropagation(); // the open street stays
    type("");
  } else if (event.key in ARROWS && count) {
    event.preventDefault();
    marked = (marked + ARROWS[event.key] + count) % count;
    redraw();
  }
}

export function search(scene) {
  const found = memo("found", [scene, sought], () => matches(scene, sought));
  const inVain = sought.trim() !== "" && !found.length;
  const suggestion = (each, index) =>
    h(
      "li.name",
      { id: `found-${index}`, role: "option", "aria-selected": index === marked, onclick: () => open(each) },
      each.name,
      h("small", each.note),
    );
  return h(
    "form.search",
    { role: "search", onsubmit: (event) => (event.preventDefault(), open(found[marked])) },
    h("input", {
      type: "search",
      role: "combobox",
      placeholder: "Find a street",
      "aria-label": "Find a street or segment",
      "aria-controls": "found",
      "aria-expanded": found.length > 0,
      "aria-activedescendant": found.length > 0 ? `found-${marked}` : null,
      "aria-invalid": inVain,
      autocomplete: "off",
      spellcheck: "false",
      value: sought,
      oninput: (event) => type(event.target.value),
      onkeydown: (event) => onKey(event, found.length),
    }),
    h(
      "div.found",
      { onmousedown: (event) => event.preventDefault() }, // keeps the focus, without which the list closes
      h("ul", { id: "found", role: "listbox", "aria-label": "Suggestions" }, found.map(suggestion)),
      h("p.soft", { "aria-live": "polite" }, inVain && `No street or segment matches “${sought.trim()}”.`),
    ),
  );
}
