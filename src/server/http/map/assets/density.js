// A crowd that is too large to draw one by one, as cells that are the lighter the fuller they are.

import { figure } from "./text.js";

/** @typedef {import("./api.js").DensityGrid} DensityGrid */

/** @type {WeakMap<DensityGrid, OffscreenCanvas>} */
const pictures = new WeakMap();

/**
 * One pixel for each cell. The scale is logarithmic, so that a lone object shows beside a full depot.
 * @param {DensityGrid} grid
 * @param {number} fullest
 */
function picture({ columns, counts }, fullest) {
  const image = new ImageData(columns, counts.length / columns);
  for (const [cell, count] of counts.entries()) {
    if (count === 0) continue;
    const share = Math.log(count) / Math.log(Math.max(fullest, 2));
    image.data.set([50 + 205 * share, 90 + 145 * share, 150 + 20 * share, 130 + 100 * share], 4 * cell);
  }
  const canvas = new OffscreenCanvas(image.width, image.height);
  canvas.getContext("2d")?.putImageData(image, 0, 0);
  return canvas;
}

/**
 * @param {CanvasRenderingContext2D} pen
 * @param {import("./camera.js").Camera} camera
 * @param {DensityGrid[]} grids
 */
export function paintDensity(pen, camera, grids) {
  if (grids.length === 0) return;
  const fullest = Math.max(...grids.map(({ counts }) => counts.reduce((a, b) => Math.max(a, b))));
  pen.imageSmoothingEnabled = false;
  for (const grid of grids) {
    const [[west, south, east, north], source] = [grid.bbox, pictures.get(grid) ?? picture(grid, fullest)];
    pictures.set(grid, source);
    /** @param {number} row */
    const edge = (row) => Math.round(camera.toScreen([west, south + ((north - south) * row) / source.height])[1]);
    for (const turn of new Set([camera.turn(west), camera.turn(east)])) {
      const [left, right] = [west, east].map((x) => camera.toScreen([x, 0], turn)[0]);
      // The rows are even in latitude, and so not on the screen.
      for (let row = 0; row < source.height; row++) {
        pen.drawImage(source, 0, row, source.width, 1, left, edge(row + 1), right - left, edge(row) - edge(row + 1));
      }
    }
  }
  pen.imageSmoothingEnabled = true;
  const legend = `Lighter is fuller: up to ${figure(fullest)} in a cell. Zoom in to see each object.`;
  [pen.font, pen.textAlign, pen.fillStyle] = ["11px system-ui", "left", "#10161d"];
  pen.fillRect(8, 8, pen.measureText(legend).width + 12, 20);
  pen.fillStyle = "#e3e9f0";
  pen.fillText(legend, 14, 22);
}
