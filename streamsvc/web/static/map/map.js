// The map: a stack of canvases that follows a scene and a camera.

import { freshContext, h, render } from "../core/dom.js";
import { figure } from "../core/format.js";
import { redraw } from "../core/redraw.js";
import { roundUp } from "../core/scales.js";
import { lessMotion, token } from "../core/theme.js";
import { areaOf, boxOf, Camera, fitClearOfLegend, steer } from "./camera.js";
import { boxAround, overlap, within } from "./geometry.js";
import { paintLabels } from "./labels.js";
import { Flow, paintAlerts, paintOutline } from "./marks.js";
import { shapeAt } from "./picking.js";
import { paintDivided } from "./pieces.js";
import { paintRoads, Pen } from "./roads.js";

const REACH_PX = 12;
const TIP_GAP_PX = 18;
const FADE_MS = 600;
const FRAME_MS = 30;
// Where painting takes longer, a gesture moves the last picture, and a sharp one follows when it rests.
const SLOW_PAINT_MS = 30;
const REST_MS = 140;
const HELP =
  "Map. Arrow keys pan, plus and minus zoom, 0 shows everything, Enter opens the segment in the middle.";

const part = (tag, className) => Object.assign(document.createElement(tag), { className });

export class RoadMap {
  element = part("div", "map");
  #picture = part("div", "picture");
  #layers = Object.fromEntries(
    ["under", "glow", "roads", "fading", "marks"].map((name) => [name, part("canvas", name)]),
  );
  #tip = part("div", "tip");
  #ruler = part("div", "ruler");
  #camera = new Camera();
  #flow = new Flow();
  #scene = null;
  #options = { overlays: [] };
  #painted = null; // the camera at the time
  #paintMs = 0; // until the next frame, since the browser does most of the work afterwards
  #pointer = null;
  #hovered = null;
  #area = null; // the latest that was given or told
  #box = null; // which the camera is fitted to, or null for everything
  #stale = false;
  #restsAt = 0;
  #frame = null;
  #lastFrameMs = 0;

  constructor() {
    const { under, glow, roads, fading, marks } = this.#layers;
    this.#picture.append(under, glow, roads, fading);
    this.element.append(this.#picture, marks, this.#ruler, this.#tip);
    Object.assign(this.element, { tabIndex: 0, role: "application", ariaLabel: HELP });
    steer(this.element, this.#camera, {
      move: () => this.#moved(),
      fit: () => this.#options.onMove(null),
      point: (pixel) => this.#point(pixel),
      pick: (pixel, reach) => this.#pick(pixel, reach),
    });
    new ResizeObserver(() => this.#resized()).observe(this.element);
  }

  /**
   * `scene` has `geometry`, `readings` by segment, a `scale`, perhaps `pieces`, and a `place` that names
   * what the camera is on.
   * `options` are `chosen` (shapes), `alerts` (segments' names), `flowing`, `area`, `onMove(area)`,
   * `describe(shape)`, `onPick(segment)` and `overlays`.
   *
   * An overlay may have `under(context, pen)`, painted below the roads whenever the camera or its `content`
   * is another; `over(context, pen)`, painted above them in every frame; and `markAt(pixel, pen, reachPx)`,
   * which gives a mark with a `tip` and `open()`, or nothing. Its `tipAt(place)` is for the bare ground.
   */
  show(host, scene, options) {
    if (this.element.parentNode !== host) host.append(this.element);
    const before = this.#scene;
    const [drawn, wanted] = [this.#options, options].map((each) => each.overlays.map((one) => one.content));
    this.#stale ||= drawn.length !== wanted.length || drawn.some((each, index) => each !== wanted[index]);
    [this.#scene, this.#options] = [scene, options];
    if (options.area !== this.#area || scene.place !== before?.place) this.#goTo(options.area);
    else if (scene.geometry !== before.geometry) this.#resized();
    if (scene !== before) {
      if (!this.#stale && !lessMotion.matches) this.#fade();
      this.#stale = true;
    }
    this.#point(this.#pointer);
  }

  /** The `box` in view and its `scale` in pixels per metre, or null before the map is shown. */
  get view() {
    return this.element.isConnected ? { box: this.#camera.box(), scale: this.#camera.scale } : null;
  }

  zoom(factor) {
    this.#camera.zoom(factor);
    this.#moved();
  }

  /** The area that brings these shapes into view, or null if they are plain to see already. */
  areaShowing(shapes) {
    if (!shapes.length || !this.element.isConnected) return null;
    const [box, { geometry }] = [boxAround(shapes), this.#scene];
    if (within(box, this.#camera.box()) && geometry.usualLength_m * this.#camera.scale > 25) return null;
    const camera = Object.assign(new Camera(), { width: this.#camera.width, height: this.#camera.height });
    camera.fit(box, 8 * geometry.usualLength_m);
    return areaOf(camera, geometry);
  }

  /** An area without any of the network, as that of another run may be, shows everything instead. */
  #goTo(area) {
    const { geometry } = this.#scene;
    const box = boxOf(area, geometry);
    this.#area = area;
    this.#box = box && overlap(box, boxAround(geometry.shapes)) ? box : null;
    this.#resized();
  }

  #resized() {
    const [camera, { clientWidth: width, clientHeight: height }] = [this.#camera, this.element];
    if (!width || !this.#scene) return;
    const before = JSON.stringify(camera);
    Object.assign(camera, { width, height });
    if (this.#box) camera.fit(this.#box, 0, 0);
    else fitClearOfLegend(camera, this.#scene.geometry);
    if (JSON.stringify(camera) !== before) {
      this.#stale = true;
      redraw(); // for what depends on the view
    }
    this.#schedule();
  }

  #moved() {
    [this.#area, this.#box] = [areaOf(this.#camera, this.#scene.geometry), this.#camera.box()];
    this.#options.onMove(this.#area);
    this.#stale = true;
    this.#restsAt = this.#paintMs > SLOW_PAINT_MS ? performance.now() + REST_MS : 0;
    this.#layers.fading.getAnimations().forEach((animation) => animation.cancel());
    this.#point(null);
  }

  #fade() {
    const { roads, fading } = this.#layers;
    freshContext(fading).drawImage(roads, 0, 0, roads.clientWidth, roads.clientHeight);
    fading.animate({ opacity: [1, 0] }, FADE_MS);
  }

  #shapeAt(pixel, reachPx = REACH_PX) {
    return shapeAt(this.#scene, new Pen(this.#camera, this.#scene.geometry), pixel, reachPx);
  }

  #markAt(pixel, reachPx = REACH_PX) {
    const pen = new Pen(this.#camera, this.#scene.geometry);
    return this.#options.overlays.map((each) => each.markAt?.(pixel, pen, reachPx)).findLast(Boolean);
  }

  #pick(pixel, reachPx) {
    const mark = this.#markAt(pixel, reachPx);
    if (mark) mark.open();
    else this.#options.onPick(this.#shapeAt(pixel, reachPx)?.segment ?? null);
  }

  #point(pixel) {
    this.#pointer = pixel;
    const mark = pixel && this.#markAt(pixel);
    this.#hovered = pixel && !mark ? this.#shapeAt(pixel) : null;
    const onRoad = this.#hovered && this.#options.describe(this.#hovered);
    const onGround = (overlay) => pixel && overlay.tipAt?.(this.#camera.place(...pixel));
    const tip = mark?.tip ?? onRoad ?? this.#options.overlays.map(onGround).find(Boolean);
    this.element.classList.toggle("pointing", Boolean(tip));
    if (tip) {
      render(this.#tip, h("div", tip));
      const [[x, y], { offsetWidth: width, offsetHeight: height }] = [pixel, this.#tip];
      const left = x + TIP_GAP_PX + width < this.#camera.width ? x + TIP_GAP_PX : x - TIP_GAP_PX - width;
      const top = y > TIP_GAP_PX + height ? y - TIP_GAP_PX - height : y + TIP_GAP_PX;
      this.#tip.style.translate = `${Math.max(left, 0)}px ${top}px`;
    }
    this.#schedule();
  }

  #schedule() {
    this.#frame ??= requestAnimationFrame((nowMs) => {
      this.#frame = null;
      if (this.element.isConnected) this.#paint(nowMs);
    });
  }

  #paint(nowMs) {
    if (!this.#stale && nowMs - this.#lastFrameMs < FRAME_MS) return this.#schedule();
    const pen = new Pen(this.#camera, this.#scene.geometry);
    if (this.#stale && nowMs < this.#restsAt) this.#slidePicture();
    else if (this.#stale) this.#paintPicture(pen, nowMs);
    this.#paintMarks(pen, nowMs);
    const pulsing = this.#options.alerts.length && !lessMotion.matches;
    if (this.#stale || this.#options.flowing || pulsing) this.#schedule();
  }

  #slidePicture() {
    const [camera, then] = [this.#camera, this.#painted];
    const [right, down] = [
      camera.screenX(then.x) - camera.width / 2,
      camera.screenY(then.y) - camera.height / 2,
    ];
    this.#picture.style.transform = `translate(${right}px, ${down}px) scale(${camera.scale / then.scale})`;
  }

  #paintPicture(pen, nowMs) {
    const { under, glow, roads } = this.#layers;
    under.hidden = !this.#options.overlays.some((each) => each.under);
    if (!under.hidden) this.#paintOverlays("under", freshContext(under), pen);
    const context = freshContext(roads);
    const paint = this.#scene.pieces ? paintDivided : paintRoads;
    paint(context, freshContext(glow, 0.25), this.#scene, pen);
    paintLabels(context, pen, this.#scene.geometry);
    this.#flow.arrange(this.#scene, pen);
    this.#painted = { ...this.#camera };
    requestAnimationFrame((nextMs) => (this.#paintMs = nextMs - nowMs));
    this.#picture.style.transform = "";
    this.#stale = false;
    const length_m = roundUp(50 / this.#camera.scale);
    this.#ruler.textContent = length_m < 1000 ? `${figure(length_m)} m` : `${figure(length_m / 1000)} km`;
    this.#ruler.style.width = `${length_m * this.#camera.scale}px`;
  }

  #paintOverlays(side, context, pen) {
    for (const overlay of this.#options.overlays) {
      context.save();
      overlay[side]?.(context, pen);
      context.restore();
    }
  }

  #paintMarks(pen, nowMs) {
    const context = freshContext(this.#layers.marks);
    const drawable = (name) =>
      [this.#scene.geometry.byName.get(name)].filter((shape) => shape?.points.length >= 4);
    if (this.#hovered) paintOutline(context, pen, [this.#hovered], token("soft"));
    if (this.#options.chosen.length) paintOutline(context, pen, this.#options.chosen, token("chosen"));
    if (this.#options.flowing && !this.#stale)
      this.#flow.paint(context, pen, Math.min(nowMs - this.#lastFrameMs, 200) / 1000);
    this.#paintOverlays("over", context, pen);
    paintAlerts(context, pen, this.#options.alerts.flatMap(drawable), lessMotion.matches ? 0 : nowMs / 1000);
    this.#lastFrameMs = nowMs;
  }
}
