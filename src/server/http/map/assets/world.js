// What the last scene showed. Objects glide from one scene's position to the next.

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./api.js").Query} Query
 * @typedef {import("./camera.js").Camera} Camera
 * @typedef {{id: string, from: Point, to: Point, age: number, colour: string | null}} Mover
 * @typedef {{id: string, query: Query, tag: string, colour: string, answer: import("./api.js").Answer}} Standing
 * @typedef {Omit<import("./api.js").Zone, "tag"> & {id: string, tag: string | null}} Selection It has no tag if the
 *   query has left the server.
 * @typedef {{query: Query, found: import("./api.js").Neighbour[]}} Probe
 * @typedef {"stay" | "there" | "near"} Move Whether the camera stays, goes to what is chosen, or also zooms to it.
 * @typedef {{object: (id: string | null, move: Move) => void, zone: (id: string | null, move: Move) => void,
 *   moment: (t: number, object: string | null) => void, area: (points: Point[]) => void}} Chooser
 */

const COLOURS = ["#3fd0b9", "#f5c451", "#8fb4ff", "#ff8fb1", "#b79cff", "#9bdc6b", "#ffa361", "#5fd3f3"];

/** If the server has no history, trails are kept for this many objects, with this many positions each, and more for the selected one. */
const TRAILS = 10000;
const TRAIL_POINTS = 200;
const SELECTED_TRAIL_POINTS = 5000;

/**
 * It follows from the id alone, so it is the same after a reload and on every screen.
 * @param {string} id
 */
export function colourOf(id) {
  let hash = 0;
  for (const letter of id) hash = (Math.imul(hash, 31) + (letter.codePointAt(0) ?? 0)) >>> 0;
  return COLOURS[hash % COLOURS.length];
}

/**
 * @param {[number, number, number, number]} rect
 * @returns {Point[]}
 */
export function ringOf([west, south, east, north]) {
  const far = west > east ? east + 360 : east;
  return [
    [west, south],
    [far, south],
    [far, north],
    [west, north],
  ];
}

/**
 * The two corners of the box around some points, or none.
 * @param {Point[]} points
 * @returns {Point[]}
 */
export function boxOf(points) {
  let [west, south, east, north] = [Infinity, Infinity, -Infinity, -Infinity];
  for (const [x, y] of points) {
    [west, south, east, north] = [Math.min(west, x), Math.min(south, y), Math.max(east, x), Math.max(north, y)];
  }
  if (points.length === 0) return [];
  return [
    [west, south],
    [east, north],
  ];
}

/**
 * @param {Point[][]} rings
 * @param {Point} point
 */
function encloses(rings, [x, y]) {
  let isInside = false;
  for (const ring of rings) {
    for (const [index, [ax, ay]] of ring.entries()) {
      const [bx, by] = ring[(index + 1) % ring.length];
      if (ay > y !== by > y && x < ax + ((y - ay) / (by - ay)) * (bx - ax)) isInside = !isInside;
    }
  }
  return isInside;
}

/**
 * @param {Point} point
 * @param {Point} from
 * @param {Point} to
 */
function distanceToEdge([x, y], [ax, ay], [bx, by]) {
  const along = ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2) || 0;
  const share = Math.min(Math.max(along, 0), 1);
  return Math.hypot(x - ax - share * (bx - ax), y - ay - share * (by - ay));
}

/**
 * A geometry's lines, or the rings of its polygons.
 * @param {import("./api.js").Geometry} geometry
 * @returns {Point[][]}
 */
export function linesOf(geometry) {
  if (geometry.type === "LineString") return [geometry.coordinates];
  return geometry.type === "MultiPolygon" ? geometry.coordinates.flat() : geometry.coordinates;
}

/**
 * The history dates reports by the machine's time as long as the server has no clock.
 * @param {import("./api.js").Scene} scene
 */
export const clockOf = ({ clock }) => clock ?? Date.now() / 1000;

export class World {
  /** @type {Mover[]} */
  objects = [];
  /** @type {Map<string, Mover>} */
  byId = new Map();
  /** @type {Standing[]} */
  queries = [];
  /** @type {string | null} */
  selected = null;
  /** @type {import("./api.js").Details | null | undefined} Of the selected object: null if it is not there, and
   * undefined until a scene has told. */
  details;
  /** @type {import("./api.js").Track | null} */
  track = null;
  /** @type {Probe | null} Who is near the selected object. It is asked anew for each scene. */
  probe = null;
  /** @type {string | null} */
  zoneId = null;
  /** @type {Selection | null} The selected query, once it has been fetched. */
  zone = null;
  /** @type {import("./api.js").DensityGrid[]} */
  density = [];
  /** @type {Map<string, number[]>} Each has x and y in turn. */
  trails = new Map();
  keepsTrails = false;
  /** @type {number | null} The past moment that it shows. */
  at = null;
  /** That moment, or else the server's clock. */
  time = 0;
  inView = 0;
  /** An object counts as silent once its last report is so many seconds old. */
  silence = Infinity;
  /** Whether the camera stays on the selected object. */
  isTracking = false;
  digest = "";
  arrived = 0;
  glide = 1;
  hasMovers = false;

  /** @param {Camera} camera */
  constructor(camera) {
    this.camera = camera;
  }

  /** @param {number} now */
  isGliding(now) {
    return this.hasMovers && now < this.arrived + this.glide;
  }

  /** @param {number} age */
  isSilent(age) {
    return age >= this.silence;
  }

  /**
   * @param {import("./api.js").Scene} scene
   * @param {number | null} at
   * @param {boolean} glides It is false after a jump in time, in which the objects did not go straight.
   */
  update(scene, at, glides) {
    const now = performance.now();
    this.objects = scene.objects.map(([id, x, y, age]) => {
      const before = this.byId.get(id);
      // Nothing is known of its way while it was silent.
      const isBack = before !== undefined && this.isSilent(before.age) && age < before.age;
      if (isBack) this.trails.delete(id);
      return {
        id,
        from: before && glides && !isBack ? this.place(before, now) : [x, y],
        to: [x, y],
        age,
        colour: null,
      };
    });
    this.hasMovers = this.objects.some(({ from, to }) => from[0] !== to[0] || from[1] !== to[1]);
    this.byId = new Map(this.objects.map((object) => [object.id, object]));
    [this.glide, this.arrived, this.digest] = [Math.min(now - this.arrived, 1000) || 1, now, scene.digest];
    [this.density, this.inView, this.at, this.time] = [scene.density, scene.in_view, at, at ?? clockOf(scene)];
    if (this.keepsTrails) for (const { id, to } of this.objects) this.extendTrail(id, to);
    this.queries = scene.queries.map(([id, query, tag], index) => {
      const [colour, answer] = [colourOf(id), scene.answers[index]];
      for (const member of [...answer.members, ...answer.pairs.flat()]) this.objects[member].colour = colour;
      const focal = query.follow === undefined ? undefined : this.byId.get(query.follow);
      if (focal) focal.colour = "#ffffff";
      return { id, query, tag, colour, answer };
    });
  }

  /**
   * @param {string} id
   * @param {Point} at
   */
  extendTrail(id, [x, y]) {
    const trail = this.trails.get(id) ?? [];
    if (trail.at(-2) === x && trail.at(-1) === y) return;
    trail.push(x, y);
    if (trail.length > 2 * (id === this.selected ? SELECTED_TRAIL_POINTS : TRAIL_POINTS)) trail.splice(0, 2);
    // The one that has moved longest ago comes first, and gives way.
    this.trails.delete(id);
    this.trails.set(id, trail);
    if (this.trails.size > TRAILS) this.trails.delete(this.trails.keys().next().value ?? id);
  }

  /**
   * The smallest of the zones that a click on a pixel hits.
   * @param {Point} pixel
   */
  pickZone(pixel) {
    let [found, least] = [/** @type {string | null} */ (null), Infinity];
    for (const { id, query } of this.queries) {
      const reach = 6 + (query.geometry ? (query.radius ?? 0) / this.camera.length(1) : 0);
      for (const rings of this.outline(query, Infinity).filter((rings) => rings[0]?.length > 0)) {
        const turn = this.camera.turn(rings[0][0][0]);
        const drawn = rings.map((ring) => ring.map((point) => this.camera.toScreen(point, turn)));
        /** @param {Point[]} ring */
        const isNear = (ring) => ring.some((to, index) => distanceToEdge(pixel, ring.at(index - 1) ?? to, to) < reach);
        const [[left, top], [right, bottom]] = boxOf(drawn[0]);
        const size = right - left + bottom - top;
        if (size < least && (encloses(drawn, pixel) || drawn.some(isNear))) [found, least] = [id, size];
      }
    }
    return found;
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
   * @param {number} reach
   */
  pick([left, top], reach) {
    let [found, gap] = [/** @type {string | null} */ (null), reach];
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
    if (rect) return [[ringOf(rect)]];
    return center && radius !== undefined ? [[this.camera.circle(center, radius)]] : [];
  }

  /**
   * The corners of the box around a query. There are none if it has no place.
   * @param {Query} query
   */
  box(query) {
    const center = this.center(query, Infinity);
    return boxOf([...this.outline(query, Infinity).flat(2), ...(center ? [center] : [])]);
  }

  /**
   * @param {Query} query
   * @returns {Point | null}
   */
  middle(query) {
    const [low, high] = this.box(query);
    return this.center(query, Infinity) ?? (low ? [(low[0] + high[0]) / 2, (low[1] + high[1]) / 2] : null);
  }
}
