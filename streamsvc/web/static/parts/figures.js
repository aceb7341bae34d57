// The small displays that views are made of.

import { h } from "../core/dom.js";
import { amount, amountParts, percent } from "../core/format.js";

export function section(title, note, ...content) {
  return h("section", h("h3", title, note && h("small", note)), content);
}

export const hint = (...content) => h("p.hint", content);
export const pill = (text, tone) => h("span.pill", { class: tone }, text);

export const swatch = (colour, text) => h("span.swatch", { style: { "--tint": `var(--${colour})` } }, text);

export function measured(value, unit) {
  const [number, name] = amountParts(value, unit);
  return [number, name && h("small", ` ${name}`)];
}

/** Each entry is a label and its content. */
export function tiles(entries) {
  return h(
    "dl.tiles",
    entries.filter(Boolean).map(([label, content]) => h("div", h("dt", label), h("dd", content))),
  );
}

/** Names a figure, for those who read the page by program. */
export const shown = (name, ...content) => h("span", { "data-figure": name }, content);

/** One bar, split among parts that have a `name`, a `label`, an `amount`, a `share` and a CSS `colour`. */
export function split(kind, parts, unit) {
  const stripe = (part) => h("i", { style: { "--tint": part.colour, "flex-grow": part.share } });
  const line = (part) =>
    h(
      "li",
      { style: { "--tint": part.colour } },
      h("span.name", part.label),
      h("span.soft", shown(`amount/${kind}/${part.name}`, amount(part.amount, unit))),
      h("b", shown(`share/${kind}/${part.name}`, percent(part.share))),
    );
  return [h("div.split", parts.filter((part) => part.share).map(stripe)), h("ul.key", parts.map(line))];
}

/** `kinds` gives each column's class. */
export function table(headings, kinds, rows) {
  const cells = (tag, row) =>
    h(
      "tr",
      row.map((cell, index) => h(tag, { class: kinds[index] }, cell)),
    );
  return h(
    "div.table",
    h(
      "table",
      h("thead", cells("th", headings)),
      h(
        "tbody",
        rows.map((row) => cells("td", row)),
      ),
    ),
  );
}

/** What stands in for a view, and says what to do. */
export function notice(title, ...content) {
  return h("div.notice", { role: "status", key: title }, h("h2", title), content);
}

export const command = (...lines) => h("pre", lines.join("\n"));
export const loading = (text) => h("div.notice", { role: "status" }, h("div.spinner"), h("p", text));
