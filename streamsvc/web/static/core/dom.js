// Descriptions of elements, and bringing the document in line with them without losing focus or scroll.
// Strings only ever become text nodes or attribute values, so no name from a user can be markup.

import { holdFocus } from "./focus.js";

const SVG_TAGS = new Set(["svg", "path"]);
const described = new WeakMap();

/**
 * `h("button.primary", { onclick }, "Text")`. The properties are optional, and are attributes except for:
 * `on…`, `value`, `style` (an object), `key` (a change makes a new element), `after` (called with the element
 * once the page is laid out) and `foreign` (someone else fills the element).
 */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const given = children[0]?.constructor === Object && !children[0].tag ? children.shift() : {};
  const names = [...classes, given.class].filter(Boolean).join(" ");
  return { tag, props: { ...given, class: names || null }, children: children.flat(Infinity) };
}

export function render(parent, ...children) {
  const [afterwards, restoreFocus] = [[], holdFocus(parent)];
  patchChildren(parent, children, afterwards);
  for (const call of afterwards) call();
  restoreFocus();
}

function patchChildren(parent, children, afterwards) {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    const node = child?.tag ? patchElement(old, child, afterwards) : patchText(old, child);
    if (!old) parent.append(node);
    else if (node !== old) old.replaceWith(node);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

// An absent child leaves an empty text, so that its siblings keep their places.
function patchText(old, child) {
  const text = child == null || child === false ? "" : String(child);
  if (old?.nodeType !== Node.TEXT_NODE) return document.createTextNode(text);
  if (old.data !== text) old.data = text;
  return old;
}

function patchElement(old, { tag, props, children }, afterwards) {
  const fits = old?.localName === tag && described.get(old).key === props.key;
  const element = fits ? old : create(tag);
  const before = described.get(element) ?? {};
  described.set(element, props);
  for (const name in { ...before, ...props }) {
    if (before[name] !== props[name]) set(element, name, props[name], before[name]);
  }
  if (!props.foreign) patchChildren(element, children, afterwards);
  if ("value" in props && element.value !== String(props.value)) element.value = props.value;
  if (props.after) afterwards.push(() => props.after(element));
  return element;
}

function create(tag) {
  return SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
}

function set(element, name, value, before) {
  if (["key", "after", "foreign"].includes(name)) return;
  if (name.startsWith("on")) element[name] = value ?? null;
  else if (name === "style") {
    for (const rule in { ...before, ...value }) element.style.setProperty(rule, value?.[rule] ?? null);
  } else if (name === "value" && element.localName !== "option") return;
  else if (value == null || (value === false && !name.startsWith("aria-"))) element.removeAttribute(name);
  else element.setAttribute(name, value);
}

/** Gives the canvas as many pixels as its box has, and a cleared context that counts in CSS pixels. */
export function freshContext(canvas, density = devicePixelRatio) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((px) => Math.ceil(px * density) || 1);
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.reset();
  context.scale(density, density);
  context.lineCap = context.lineJoin = "round";
  return context;
}
