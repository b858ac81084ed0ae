// What the last scene showed. Objects glide from one scene's position to the next.

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./api.js").Query} Query
 * @typedef {import("./camera.js").Camera} Camera
 * @typedef {{id: string, from: Point, to: Point, colour: string | null}} Mover
 * @typedef {{id: string, query: Query, colour: string, answer: import("./api.js").Answer}} Standing
 */

const COLOURS = ["#3fd0b9", "#f5c451", "#8fb4ff", "#ff8fb1", "#b79cff", "#9bdc6b", "#ffa361", "#5fd3f3"];

/**
 * A geometry's lines, or the rings of its polygons.
 * @param {import("./api.js").Geometry} geometry
 * @returns {Point[][]}
 */
export function linesOf(geometry) {
  if (geometry.type === "LineString") return [geometry.coordinates];
  return geometry.type === "MultiPolygon" ? geometry.coordinates.flat() : geometry.coordinates;
}

export class World {
  /** @type {Mover[]} */
  objects = [];
  /** @type {Map<string, Mover>} */
  byId = new Map();
  /** @type {Standing[]} */
  queries = [];
  /** @type {string | null} */
  selected = null;
  /** Whether the camera stays on the selected object. */
  isTracking = false;
  digest = "";
  arrived = 0;
  glide = 1;

  /** @param {Camera} camera */
  constructor(camera) {
    this.camera = camera;
  }

  /** @param {import("./api.js").Scene} scene */
  update(scene) {
    const now = performance.now();
    this.objects = scene.objects.map(([id, x, y]) => {
      const before = this.byId.get(id);
      return { id, from: before ? this.place(before, now) : [x, y], to: [x, y], colour: null };
    });
    this.byId = new Map(this.objects.map((object) => [object.id, object]));
    [this.glide, this.arrived, this.digest] = [Math.min(now - this.arrived, 1000), now, scene.digest];
    // A query keeps its colour while it stays in view.
    const colours = new Map(this.queries.map(({ id, colour }) => [id, colour]));
    const listed = scene.queries ?? this.queries.map(({ id, query }) => /** @type {const} */ ([id, query]));
    this.queries = listed.map(([id, query], index) => {
      const free = () => COLOURS.find((colour) => ![...colours.values()].includes(colour));
      const colour = colours.get(id) ?? free() ?? COLOURS[index % COLOURS.length];
      colours.set(id, colour);
      const answer = scene.answers[index];
      for (const member of [...answer.members, ...answer.pairs.flat()]) this.objects[member].colour = colour;
      const focal = query.follow === undefined ? undefined : this.byId.get(query.follow);
      if (focal) focal.colour = "#ffffff";
      return { id, query, colour, answer };
    });
  }

  /**
   * @param {Mover} object
   * @param {number} now
   * @returns {Point}
   */
  place({ from, to }, now) {
    const rest = 1 - Math.min(Math.max((now - this.arrived) / this.glide, 0), 1);
    return [to[0] + rest * (from[0] + this.camera.turn(from[0], to[0]) - to[0]), to[1] + rest * (from[1] - to[1])];
  }

  /**
   * The object that a click on a pixel means.
   * @param {Point} pixel
   */
  pick([left, top]) {
    let [found, gap] = [/** @type {string | null} */ (null), 14];
    for (const object of this.objects) {
      const [x, y] = this.camera.toScreen(this.place(object, performance.now()));
      if (Math.hypot(x - left, y - top) < gap) [found, gap] = [object.id, Math.hypot(x - left, y - top)];
    }
    return found;
  }

  /**
   * @param {Query} query
   * @param {number} now
   */
  center({ center, follow }, now) {
    const focal = follow === undefined ? undefined : this.byId.get(follow);
    return focal ? this.place(focal, now) : center;
  }

  /**
   * A query's polygons, each a list of rings.
   * @param {Query} query
   * @param {number} now
   * @returns {Point[][][]}
   */
  outline(query, now) {
    const [{ rect, geometry, union, radius }, center] = [query, this.center(query, now)];
    if (union) return union.flatMap((shape) => this.outline(shape, now));
    if (geometry?.type === "Polygon") return [geometry.coordinates];
    if (geometry?.type === "MultiPolygon") return geometry.coordinates;
    // A line is drawn as a ring that goes there and back.
    if (geometry) return linesOf(geometry).map((line) => [[...line, ...[...line].reverse()]]);
    if (rect) {
      const [west, south, east, north] = [rect[0], rect[1], rect[2] + (rect[0] > rect[2] ? 360 : 0), rect[3]];
      return [
        [
          [
            [west, south],
            [east, south],
            [east, north],
            [west, north],
          ],
        ],
      ];
    }
    return center && radius !== undefined ? [[this.camera.circle(center, radius)]] : [];
  }

  /** Points that span all that is shown. */
  extent() {
    const corners = this.queries.flatMap(({ query }) => [
      ...this.outline(query, Infinity).flat(2),
      ...(query.center ? [query.center] : []),
    ]);
    return [...this.objects.map(({ to }) => to), ...corners];
  }
}
