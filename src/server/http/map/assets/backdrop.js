// What lies under the objects: tiles, streets or a grid, and the scale.

import { round } from "./camera.js";

/**
 * @typedef {import("./camera.js").Camera} Camera
 * @typedef {CanvasRenderingContext2D} Pen
 */

const KEPT_TILES = 400;
const DEEPEST_TILES = 19;

/** @type {Map<string, HTMLImageElement>} */
const tiles = new Map();

/**
 * @param {Pen} pen
 * @param {Camera} camera
 * @param {import("./api.js").Settings} settings
 */
export function paintBackdrop(pen, camera, settings) {
  pen.fillStyle = "#10161d";
  pen.fillRect(0, 0, camera.width, camera.height);
  if (settings.tiles && camera.isGeo) paintTiles(pen, camera, settings.tiles);
  else if (settings.streets.length === 0) paintGrid(pen, camera);
  pen.beginPath();
  for (const [from, to] of settings.streets) {
    pen.moveTo(...camera.toScreen(from));
    pen.lineTo(...camera.toScreen(to));
  }
  [pen.strokeStyle, pen.lineCap, pen.lineWidth] = ["#1f2a36", "round", Math.max(1, 14 / camera.length(1))];
  pen.stroke();
}

/**
 * @param {Pen} pen
 * @param {Camera} camera
 * @param {string} template
 */
function paintTiles(pen, camera, template) {
  const zoom = Math.min(Math.max(Math.round(Math.log2((camera.scale * 360) / 256)), 0), DEEPEST_TILES);
  const [count, side] = [2 ** zoom, (camera.scale * 360) / 2 ** zoom];
  const [left, top] = [
    camera.width / 2 - (180 + camera.x) * camera.scale,
    camera.height / 2 - (180 - camera.y) * camera.scale,
  ];
  pen.globalAlpha = 0.4;
  for (let y = Math.max(0, Math.floor(-top / side)); y < count && top + y * side < camera.height; y++) {
    for (let x = Math.floor(-left / side); left + x * side < camera.width; x++) {
      const url = template
        .replace("{z}", `${zoom}`)
        .replace("{x}", `${((x % count) + count) % count}`)
        .replace("{y}", `${y}`);
      const image = tiles.get(url) ?? Object.assign(new Image(), { src: url });
      tiles.delete(url);
      tiles.set(url, image);
      if (image.naturalWidth > 0) pen.drawImage(image, left + x * side, top + y * side, side, side);
    }
  }
  pen.globalAlpha = 1;
  for (const url of tiles.keys()) if (tiles.size > KEPT_TILES) tiles.delete(url);
}

/**
 * @param {Pen} pen
 * @param {Camera} camera
 */
function paintGrid(pen, camera) {
  const [[west, south], [east, north]] = [camera.toWorld([0, camera.height]), camera.toWorld([camera.width, 0])];
  const step = round(220 / camera.scale);
  /**
   * @param {number} from
   * @param {number} to
   */
  const marks = (from, to) =>
    Array.from(
      { length: Math.min(Math.ceil((to - from) / step), 99) },
      (_, index) => (Math.ceil(from / step) + index) * step,
    );
  /** @param {number} value */
  const label = (value) => `${Number(value.toPrecision(10))}${camera.isGeo ? "°" : ""}`;
  [pen.fillStyle, pen.strokeStyle, pen.lineWidth, pen.font, pen.textAlign] = [
    "#5b6b7e",
    "#1c2631",
    1,
    "11px system-ui",
    "left",
  ];
  pen.beginPath();
  for (const x of marks(west, east)) {
    const [left] = camera.toScreen([x, 0], 0);
    pen.rect(Math.round(left) + 0.5, -1, 0.01, camera.height + 2);
    pen.fillText(label(x + camera.turn(x, 0)), left + 4, camera.height - 44);
  }
  for (const y of marks(south, north)) {
    const [, top] = camera.toScreen([0, y]);
    pen.rect(-1, Math.round(top) + 0.5, camera.width + 2, 0.01);
    pen.fillText(label(y), 4, top - 4);
  }
  pen.stroke();
}

/**
 * @param {Pen} pen
 * @param {Camera} camera
 */
export function paintScale(pen, camera) {
  const length = round(camera.length(130));
  const text = !camera.isGeo ? `${length}` : length >= 1000 ? `${length / 1000} km` : `${length} m`;
  [pen.fillStyle, pen.font, pen.textAlign] = ["#93a1b2", "11px system-ui", "left"];
  pen.fillRect(16, camera.height - 16, length / camera.length(1), 2);
  pen.fillText(text, 16, camera.height - 22);
}
