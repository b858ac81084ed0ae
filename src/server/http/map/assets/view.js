// Where the camera looks: the opening view, and the view in the address.

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./camera.js").Camera} Camera
 */

/** A point is an outlier if it lies this many times the spread of the others beyond them. */
const FAR = 6;

/**
 * @param {Point[]} points
 * @param {Camera} camera
 */
export function withoutOutliers(points, camera) {
  if (points.length < 4) return points;
  /** @param {number[]} values */
  const sorted = (values) => Float64Array.from(values).sort();
  const middle = sorted(points.map(([x]) => x))[points.length >> 1];
  /** @type {Point[]} */
  const turned = points.map(([x, y]) => [x + camera.turn(x, middle), y]);
  const trimmed = Math.max(1, Math.floor(points.length / 10));
  const cores = [0, 1].map((axis) => {
    const values = sorted(turned.map((point) => point[axis]));
    return [values[trimmed], values[values.length - 1 - trimmed]];
  });
  const spread = Math.max(...cores.map(([low, high]) => high - low), camera.isGeo ? 0.01 : 0);
  /** @param {Point} point */
  const isNear = (point) =>
    cores.every(([low, high], axis) => point[axis] >= low - FAR * spread && point[axis] <= high + FAR * spread);
  return spread > 0 ? turned.filter(isNear) : points;
}

/**
 * The address ends in `#x,y,width`: the middle of the view, and how many degrees or units it spans.
 * @param {Camera} camera
 */
export function readAddress(camera) {
  const numbers = location.hash.slice(1).split(",").map(parseFloat);
  if (numbers.length !== 3 || !numbers.every(Number.isFinite) || numbers[2] <= 0) return false;
  camera.lookAt([numbers[0], numbers[1]]);
  camera.scale = camera.width / numbers[2];
  camera.zoom(1);
  return true;
}

/** @param {Camera} camera */
export function writeAddress(camera) {
  const width = camera.width / camera.scale;
  const decimals = Math.min(Math.max(Math.ceil(4 - Math.log10(width)), 0), 15);
  const middle = camera.toWorld([camera.width / 2, camera.height / 2]).map((value) => Number(value.toFixed(decimals)));
  const hash = `#${middle},${Number(width.toPrecision(4))}`;
  if (hash !== location.hash) history.replaceState(null, "", hash);
}
