// From coordinates to pixels and back. The globe is shown in Web Mercator, and repeats to the east and west.

/** @typedef {import("./api.js").Point} Point */

const RADIANS = Math.PI / 180;
const EARTH_RADIUS = 6371008.8;
const MAX_LATITUDE = 85.0511;

/**
 * @param {number} value
 * @param {number} least
 * @param {number} most
 */
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

export class Camera {
  /** The middle of the screen, once projected. */
  x = 0;
  y = 0;
  /** Pixels to a projected unit. */
  scale = 1;
  width = 1;
  height = 1;
  isGeo = true;

  /** @param {number} y */
  project(y) {
    return this.isGeo ? Math.asinh(Math.tan(clamp(y, -MAX_LATITUDE, MAX_LATITUDE) * RADIANS)) / RADIANS : y;
  }

  /**
   * What to add to a longitude for its copy that is nearest to another.
   * @param {number} x
   */
  turn(x, near = this.x) {
    return this.isGeo ? 360 * Math.round((near - x) / 360) : 0;
  }

  /**
   * @param {Point} point
   * @returns {Point}
   */
  toScreen([x, y], turn = this.turn(x)) {
    return [
      this.width / 2 + (x + turn - this.x) * this.scale,
      this.height / 2 - (this.project(y) - this.y) * this.scale,
    ];
  }

  /**
   * A longitude may lie past ±180.
   * @param {Point} pixel
   * @returns {Point}
   */
  toWorld([left, top]) {
    const y = this.y - (top - this.height / 2) / this.scale;
    return [
      this.x + (left - this.width / 2) / this.scale,
      this.isGeo ? Math.atan(Math.sinh(y * RADIANS)) / RADIANS : y,
    ];
  }

  /** @param {Point} point */
  shows(point) {
    const [left, top] = this.toScreen(point);
    return left >= 0 && left <= this.width && top >= 0 && top <= this.height;
  }

  /** What is in view, and a rim, so that objects do not pop up at the edge. */
  bbox() {
    const [[west, south], [east, north]] = [
      this.toWorld([-60, this.height + 60]),
      this.toWorld([this.width + 60, -60]),
    ];
    if (!this.isGeo) return [west, south, east, north];
    const [low, high] = [south < -MAX_LATITUDE ? -90 : south, north > MAX_LATITUDE ? 90 : north];
    return east - west >= 360
      ? [-180, low, 180, high]
      : [west + this.turn(west, 0), low, east + this.turn(east, 0), high];
  }

  /**
   * @param {number} right
   * @param {number} down
   */
  pan(right, down) {
    this.x -= right / this.scale;
    this.y += down / this.scale;
    this.x += this.turn(this.x, 0);
    if (this.isGeo) this.y = clamp(this.y, -180, 180);
  }

  /**
   * @param {number} factor
   * @param {Point} pixel It stays where it is.
   */
  zoom(factor, [left, top] = [this.width / 2, this.height / 2]) {
    const [right, down] = [left - this.width / 2, top - this.height / 2];
    this.pan(-right, -down);
    this.scale = this.isGeo
      ? clamp(this.scale * factor, this.width / 360, 1e7)
      : clamp(this.scale * factor, 1e-12, 1e12);
    this.pan(right, down);
  }

  /** @param {Point} point */
  lookAt([x, y]) {
    [this.x, this.y] = [x + this.turn(x, 0), this.project(y)];
  }

  /** @param {Point[]} points */
  fit(points) {
    /** @param {number[]} values */
    const span = (values) => {
      const [least, most] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
      return { middle: (least + most) / 2, size: most - least };
    };
    if (points.length === 0)
      points = this.isGeo
        ? [
            [-170, -55],
            [170, 70],
          ]
        : [
            [0, 0],
            [100, 100],
          ];
    // A fleet in the Pacific is narrower when seen from the antimeridian.
    const [plain, turned] = [0, 180].map((near) => span(points.map(([x]) => x + this.turn(x, near))));
    const [across, up] = [turned.size < plain.size / 2 ? turned : plain, span(points.map(([, y]) => this.project(y)))];
    const least = across.size + up.size > 0 ? 0 : this.isGeo ? 0.02 : 100;
    [this.x, this.y] = [across.middle, up.middle];
    this.scale = Math.min(this.width / (across.size + least), this.height / (up.size + least));
    this.zoom(0.84);
  }

  /**
   * In metres on the globe.
   * @param {Point} from
   * @param {Point} to
   */
  distance([x1, y1], [x2, y2]) {
    if (!this.isGeo) return Math.hypot(x2 - x1, y2 - y1);
    const [east, north] = [x2 - x1, y2 - y1].map((angle) => Math.sin((angle * RADIANS) / 2) ** 2);
    const half = Math.sqrt(north + east * Math.cos(y1 * RADIANS) * Math.cos(y2 * RADIANS));
    return 2 * EARTH_RADIUS * Math.asin(Math.min(1, half));
  }

  /**
   * The distance that some pixels stand for, in the middle of the screen.
   * @param {number} pixels
   */
  length(pixels) {
    const [left, top] = [this.width / 2, this.height / 2];
    return pixels * this.distance(this.toWorld([left, top]), this.toWorld([left + 1, top]));
  }

  /**
   * @param {Point} center
   * @param {number} radius
   * @returns {Point[]}
   */
  circle([x, y], radius) {
    const bearings = Array.from({ length: 121 }, (_, step) => step * 3 * RADIANS);
    if (!this.isGeo) return bearings.map((angle) => [x + radius * Math.sin(angle), y + radius * Math.cos(angle)]);
    const [arc, sine, cosine] = [Math.min(radius / EARTH_RADIUS, 3.14), Math.sin(y * RADIANS), Math.cos(y * RADIANS)];
    let last = x;
    /** @type {Point[]} */
    const ring = bearings.map((angle) => {
      const up = sine * Math.cos(arc) + cosine * Math.sin(arc) * Math.cos(angle);
      const east = x + Math.atan2(Math.sin(angle) * Math.sin(arc) * cosine, Math.cos(arc) - sine * up) / RADIANS;
      last = east + this.turn(east, last);
      return [last, Math.asin(up) / RADIANS];
    });
    // One that holds a pole goes right round the globe, and is closed over that pole.
    const pole = Math.sign(y) * 90;
    return Math.abs(last - ring[0][0]) > 180 ? [...ring, [last, pole], [ring[0][0], pole]] : ring;
  }
}

/**
 * The greatest of 1, 2, 5, 10, 20 and so on that is at most `value`.
 * @param {number} value
 */
export function round(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return Number((power * ([5, 2].find((step) => step * power <= value) ?? 1)).toPrecision(1));
}
