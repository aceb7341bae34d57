// Which part of the plane is in view, and the gestures that change it.

import { overlap } from "./geometry.js";

// How far the legend reaches from the lower left corner, as in map.css.
const [LEGEND_PX, SMALL_LEGEND_PX, NARROW_PX] = [[266, 100], [208, 62], 900];
const MOST_PX_PER_M = 30;
const LEAST_PX_PER_M = 2e-5;
const CLICK_PX = 5;
const KEY_STEP_PX = 80;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

const allowed = (scale) => Math.min(Math.max(scale, LEAST_PX_PER_M), MOST_PX_PER_M);

// Cells are squeezed for the latitude of the first that the page saw, which a link must not depend on.
const squeezed = (box, factor) => box.map((side, index) => (index % 2 ? side : side * factor));

/** What is in view as text for the address: west, south, east and north, to a tenth of a pixel. */
export function areaOf(camera, { squeeze = 1 }) {
  const decimals = Math.max(Math.ceil(Math.log10(10 * camera.scale)), 0);
  return String(squeezed(camera.box(), 1 / squeeze).map((side) => Number(side.toFixed(decimals))));
}

/** Null if the text is no area. */
export function boxOf(area, { squeeze = 1 }) {
  const box = area?.split(",").map(Number) ?? [];
  const isBox = box.length === 4 && box.every(Number.isFinite) && box[0] < box[2] && box[1] < box[3];
  return isBox ? squeezed(box, squeeze) : null;
}

export class Camera {
  x = 0; // of the middle, in metres
  y = 0;
  scale = 1; // pixels per metre
  width = 1;
  height = 1;

  screenX = (x) => this.width / 2 + (x - this.x) * this.scale;
  screenY = (y) => this.height / 2 - (y - this.y) * this.scale;

  place(left, top) {
    return [this.x + (left - this.width / 2) / this.scale, this.y - (top - this.height / 2) / this.scale];
  }

  /** What is in view, with a margin in pixels. */
  box(margin = 0) {
    return [...this.place(-margin, this.height + margin), ...this.place(this.width + margin, -margin)];
  }

  fit([west, south, east, north], leastSpan_m, margin = Math.min(this.width, this.height) / 24) {
    const across = (this.width - 2 * margin) / Math.max(east - west, leastSpan_m);
    this.scale = allowed(Math.min(across, (this.height - 2 * margin) / Math.max(north - south, leastSpan_m)));
    [this.x, this.y] = [(west + east) / 2, (south + north) / 2];
  }

  pan(right, down) {
    this.x -= right / this.scale;
    this.y += down / this.scale;
  }

  /** The place at this pixel stays there. */
  zoom(factor, left = this.width / 2, top = this.height / 2) {
    const [x, y] = this.place(left, top);
    this.scale = allowed(this.scale * factor);
    this.pan(left - this.screenX(x), top - this.screenY(y));
  }
}

/** Shows everything. If a road would lie under the legend, the map moves up or aside, whichever costs less. */
export function fitClearOfLegend(camera, { box, leastSpan_m, shapes }) {
  camera.fit(box, leastSpan_m);
  const { width, height } = camera;
  const [legendWidth, legendHeight] = innerWidth < NARROW_PX ? SMALL_LEGEND_PX : LEGEND_PX;
  const covered = [...camera.place(0, height), ...camera.place(legendWidth, height - legendHeight)];
  if (!shapes.some((shape) => overlap(shape.box, covered))) return;
  const fitted = (left, bottom) => {
    const smaller = Object.assign(new Camera(), { width: width - left, height: height - bottom });
    smaller.fit(box, leastSpan_m);
    smaller.pan(left / 2, -bottom / 2);
    return smaller;
  };
  const [aside, above] = [fitted(legendWidth, 0), fitted(0, legendHeight)];
  const { x, y, scale } = aside.scale > above.scale ? aside : above;
  Object.assign(camera, { x, y, scale });
}

/** `on` has `move()`, `point(pixel or null)`, `pick(pixel)` and `fit()`. */
export function steer(element, camera, on) {
  const pointers = new Map();
  let travelled = 0;
  const pixelOf = (event) => {
    const { left, top } = element.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  };
  const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

  element.onpointerdown = (event) => {
    if (event.button) return;
    element.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, pixelOf(event));
    travelled = pointers.size > 1 ? Infinity : 0;
  };
  element.onpointermove = (event) => {
    const [last, pixel] = [pointers.get(event.pointerId), pixelOf(event)];
    if (!last) return on.point(pixel);
    const other = [...pointers.values()].find((each) => each !== last);
    if (other) camera.zoom(apart(pixel, other) / apart(last, other) || 1, ...other);
    else camera.pan(pixel[0] - last[0], pixel[1] - last[1]);
    pointers.set(event.pointerId, pixel);
    travelled += apart(pixel, last);
    on.move();
  };
  element.onpointerup = (event) => {
    if (pointers.delete(event.pointerId) && travelled < CLICK_PX) on.pick(pixelOf(event));
  };
  element.onpointercancel = (event) => pointers.delete(event.pointerId);
  element.onpointerleave = () => on.point(null);
  const onWheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    camera.zoom(Math.exp(-pixels * (event.ctrlKey ? 0.008 : 0.002)), ...pixelOf(event));
    on.move();
  };
  element.addEventListener("wheel", onWheel, { passive: false });
  element.onkeydown = (event) => {
    const { key } = event;
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (key === "Enter") return on.pick([camera.width / 2, camera.height / 2], KEY_STEP_PX);
    if (key === "0") return on.fit();
    if (key in ARROWS) camera.pan(...ARROWS[key].map((way) => way * KEY_STEP_PX));
    else if ("+=-".includes(key)) camera.zoom(key === "-" ? 1 / 1.5 : 1.5);
    else return;
    event.preventDefault();
    on.move();
  };
}
