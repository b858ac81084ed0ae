// Where the camera looks: the opening view, the view in the address, and the way to what is selected.

import * as api from "./api.js";
import { boxOf } from "./world.js";

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./camera.js").Camera} Camera
 */

/** A point is an outlier if it lies this many times the spread of the others beyond them. */
const FAR = 6;
/** The view of an object that was searched for is at most so many metres wide. */
const CLOSE_METRES = 2000;
/** The plane has no unit, so there it takes in about so many neighbours. */
const CLOSE_NEIGHBOURS = 8;

/**
 * @param {Point[]} points
 * @param {Camera} camera
 */
function withoutOutliers(points, camera) {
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

export class View {
  /** @type {"address" | "most" | "all" | null} What the camera is to show, until it has or the user takes it. */
  wanted = "address";
  /** @type {import("./world.js").Move} How it is to go to the selected object, once a scene has its position. */
  move = "stay";

  /**
   * @param {import("./world.js").World} world
   * @param {() => void} moved
   */
  constructor(world, moved) {
    this.world = world;
    this.camera = world.camera;
    this.moved = moved;
  }

  /** It must wait until the camera knows its space. */
  open() {
    if (this.wanted === "address") this.wanted = this.readAddress() ? null : "most";
  }

  /** The address ends in `#x,y,width`: the middle of the view, and how many degrees or units it spans. */
  readAddress() {
    const [{ camera }, numbers] = [this, location.hash.slice(1).split(",").map(parseFloat)];
    if (numbers.length !== 3 || !numbers.every(Number.isFinite) || numbers[2] <= 0) return false;
    camera.lookAt([numbers[0], numbers[1]]);
    camera.scale = camera.width / numbers[2];
    camera.zoom(1);
    return true;
  }

  writeAddress() {
    const { camera } = this;
    const width = camera.width / camera.scale;
    const decimals = Math.min(Math.max(Math.ceil(4 - Math.log10(width)), 0), 15);
    const middle = camera
      .toWorld([camera.width / 2, camera.height / 2])
      .map((value) => Number(value.toFixed(decimals)));
    const hash = `#${middle},${Number(width.toPrecision(4))}`;
    if (hash !== location.hash) history.replaceState(null, "", hash);
  }

  /**
   * It is called after each scene.
   * @param {boolean} isWhole Whether that scene had everything, and not only what was in view.
   * @param {[Point, Point][]} streets
   */
  settle(isWhole, streets) {
    const { world, camera } = this;
    if (isWhole && this.wanted !== null) {
      const groups = [world.objects.map(({ to }) => to), world.queries.flatMap(({ query }) => world.box(query))];
      const points = groups.flatMap((group) => (this.wanted === "most" ? withoutOutliers(group, camera) : group));
      camera.fit([...points, ...streets.flat()]);
      if (points.length > 0) this.wanted = null;
    }
    if (this.wanted === null) this.writeAddress();
  }

  showAll() {
    [this.wanted, this.world.isTracking] = ["all", false];
    this.moved();
  }

  /** @param {Point[]} points */
  show(points) {
    const [low, high] = boxOf(points);
    if (!low) return;
    // The corners of a box do not say which way round the globe it goes, and a point between them does.
    this.camera.fit(points.length === 2 ? [low, [(low[0] + high[0]) / 2, low[1]], high] : points);
    this.camera.zoom(points.length === 2 ? 0.8 : 1);
    [this.wanted, this.world.isTracking] = [null, false];
  }

  /** @param {number} factor */
  zoom(factor) {
    this.camera.zoom(factor);
    this.wanted = null;
    this.moved();
  }

  /** @param {import("./world.js").Move} move */
  seek(move) {
    [this.move, this.world.isTracking] = [move, false];
  }

  async reachSelected() {
    const { world, camera, move } = this;
    const object = world.selected === null ? undefined : world.byId.get(world.selected);
    this.move = "stay";
    if (move === "stay" || !object) return;
    camera.lookAt(object.to);
    this.wanted = null;
    if (move !== "near") return;
    let width = CLOSE_METRES;
    if (!camera.isGeo) {
      const near = await api.search({ follow: object.id, k: CLOSE_NEIGHBOURS }).catch(() => []);
      width = 4 * (near.at(-1)?.distance || Infinity);
    }
    if (world.selected === object.id) this.zoom(Math.max(camera.length(camera.width) / width, 1));
  }

  /**
   * Keeps the camera on the selected object, if it is being followed.
   * @param {number} now
   */
  track(now) {
    const { world, camera } = this;
    const tracked = world.isTracking && world.selected !== null && world.byId.get(world.selected);
    if (!tracked) return;
    const [left, top] = camera.toScreen(world.place(tracked, now));
    const [right, down] = [camera.width / 2 - left, camera.height / 2 - top];
    // It must come to rest, since each new view of the past is a new read.
    if (Math.hypot(right, down) > 1) camera.pan(right / 10, down / 10);
  }
}
