// The air on the map: the surface and the wind under the roads, and the receptors over them.

import { token } from "../core/theme.js";
import { blows } from "./wind.js";

const FINER = 5; // pixels of the picture from one point of the lattice to the next
const SHADES = 255;
const STREAK_GAP_PX = 96;
const DOT_PX = 6.5;

function palette(scale) {
  const bytes = new Uint8ClampedArray(4 * (SHADES + 1));
  for (let shade = 0; shade <= SHADES; shade++) {
    const at = shade / SHADES;
    bytes.set([...scale.colour(at).match(/\d+/g), 255 * scale.opacity(at)], 4 * shade);
  }
  return new Uint32Array(bytes.buffer);
}

/** Values are blended before they are coloured, so that the limit is a sharp line. */
export function pictureOf({ columns, rows, ug_m3 }, scale) {
  const image = new ImageData(FINER * (columns - 1), FINER * (rows - 1));
  const [pixels, colours] = [new Uint32Array(image.data.buffer), palette(scale)];
  for (let top = 0; top < image.height; top++) {
    const up = (image.height - top - 0.5) / FINER;
    const [south, northward] = [Math.floor(up) * columns, up % 1];
    const inColumn = (at) => (1 - northward) * ug_m3[south + at] + northward * ug_m3[south + columns + at];
    for (let left = 0; left < image.width; left++) {
      const across = (left + 0.5) / FINER;
      const west = Math.floor(across);
      const at = scale.place((1 - (across - west)) * inColumn(west) + (across - west) * inColumn(west + 1));
      pixels[top * image.width + left] = colours[(at > scale.below ? Math.ceil : Math.floor)(at * SHADES)];
    }
  }
  const canvas = new OffscreenCanvas(image.width, image.height);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

/** The dashed edge tells air that was not computed from air that is clean. */
export function paintSurface(context, pen, { west_m, south_m, spacing_m, columns, rows }, picture, opacity) {
  const [left, top] = pen.pixel([west_m, south_m + (rows - 1) * spacing_m]);
  const size = [columns - 1, rows - 1].map((count) => count * spacing_m * pen.camera.scale);
  context.globalAlpha = opacity;
  context.drawImage(picture, left, top, ...size);
  Object.assign(context, { globalAlpha: 1, strokeStyle: token("unknown"), lineWidth: 1 });
  context.setLineDash([4, 5]);
  context.strokeRect(left - 1, top - 1, size[0] + 2, size[1] + 2);
  context.setLineDash([]);
}

/** The value of the nearest point, or undefined beyond the lattice. */
export function valueAt({ west_m, south_m, spacing_m, columns, rows, ug_m3 }, [x_m, y_m]) {
  const [column, row] = [x_m - west_m, y_m - south_m].map((each) => Math.round(each / spacing_m));
  return column >= 0 && column < columns && row >= 0 && row < rows
    ? ug_m3[row * columns + column]
    : undefined;
}

export function paintWind(context, { camera }, { weather, north_deg }) {
  if (!blows(weather)) return;
  const half = Math.min(5 + 1.5 * weather.wind_speed_m_s, 22);
  Object.assign(context, { strokeStyle: token("soft"), globalAlpha: 0.35, lineWidth: 1 });
  const arrow = new Path2D(`M0 ${-half}V${half}m-3-4 3 4 3-4`);
  for (let row = 0.5; row * STREAK_GAP_PX < camera.height; row++) {
    for (let column = 0.25 + (Math.floor(row) % 2) / 2; column * STREAK_GAP_PX < camera.width; column++) {
      context.save();
      context.translate(column * STREAK_GAP_PX, row * STREAK_GAP_PX);
      context.rotate(((weather.wind_from_deg + north_deg) * Math.PI) / 180);
      context.stroke(arrow);
      context.restore();
    }
  }
}

const pixelOf = (pen, { x_m, y_m }) => pen.pixel([x_m, y_m]);

/** Round in the open and square in a canyon, and hollow without a value. The highest lie on top. */
export function paintReceptors(context, pen, receptors, scale, chosen) {
  for (const each of [...receptors.toReversed(), ...(chosen ? [chosen] : [])]) {
    const [left, top] = pixelOf(pen, each);
    const radius = each === chosen ? 1.4 * DOT_PX : DOT_PX;
    context.beginPath();
    context.roundRect(left - radius, top - radius, 2 * radius, 2 * radius, each.canyon ? 2 : radius);
    Object.assign(context, { strokeStyle: token("ground"), lineWidth: 5 });
    context.stroke();
    context.fillStyle = each.ug_m3 === null ? token("ground") : scale.colour(scale.place(each.ug_m3));
    context.fill();
    const colour = each === chosen ? "chosen" : each.ug_m3 === null ? "unknown" : "ink";
    Object.assign(context, { strokeStyle: token(colour), lineWidth: each === chosen ? 3 : 1.5 });
    context.stroke();
  }
}

export function receptorAt([left, top], pen, reachPx, receptors) {
  const distance = (each) => Math.hypot(pixelOf(pen, each)[0] - left, pixelOf(pen, each)[1] - top);
  return receptors.filter((each) => distance(each) < reachPx).sort((a, b) => distance(a) - distance(b))[0];
}
