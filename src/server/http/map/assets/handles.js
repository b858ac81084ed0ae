// The points by which a selected zone is moved and reshaped.

import { linesOf } from "./world.js";

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./api.js").Query} Query
 * @typedef {import("./camera.js").Camera} Camera
 * @typedef {{at: Point, movesAll?: boolean, moved: (to: Point) => Query}} Grip
 * @typedef {Grip & {shape: Query}} Handle It has the shape as it was, since the zone may change during a drag.
 */

/** With more corners on the screen, they could not be told apart. Zooming in brings their handles back. */
const MOST_CORNERS = 150;

/**
 * A copy in which each position has been changed.
 * @param {Query} query
 * @param {(point: Point) => Point} change
 */
function withPoints(query, change) {
  const copy = structuredClone(query);
  for (const shape of copy.union ?? [copy]) {
    if (shape.center) shape.center = change(shape.center);
    if (shape.rect) {
      const [west, south, east, north] = shape.rect;
      shape.rect = [...change([west, south]), ...change([east, north])];
    }
    for (const line of shape.geometry ? linesOf(shape.geometry) : []) {
      for (const [index, point] of line.entries()) line[index] = change(point);
    }
  }
  return copy;
}

/**
 * @param {Query} query
 * @param {Camera} camera
 * @returns {Grip[]}
 */
function corners(query, camera) {
  const { rect, center, radius } = query;
  if (rect) {
    const [west, south, east, north] = [rect[0], rect[1], rect[2] + (rect[0] > rect[2] ? 360 : 0), rect[3]];
    return [
      [west, south, east, north],
      [east, south, west, north],
      [east, north, west, south],
      [west, north, east, south],
    ].map(([ownX, ownY, farX, farY]) => ({
      at: [ownX, ownY],
      moved: ([x, y]) => ({
        ...query,
        rect: [Math.min(x, farX), Math.min(y, farY), Math.max(x, farX), Math.max(y, farY)],
      }),
    }));
  }
  if (center && radius !== undefined) {
    /** @param {Point} to */
    const moved = (to) => ({ ...query, radius: Number(camera.distance(center, to).toPrecision(3)) });
    return [{ at: camera.circle(center, radius)[30], moved }];
  }
  const lines = (query.union ?? [query]).flatMap(({ geometry }) => (geometry ? linesOf(geometry) : []));
  const shown = lines.flat().filter((point) => camera.shows(point));
  // A ring's first corner is also its last, and both move together.
  const distinct = shown.length > MOST_CORNERS ? [] : [...new Map(shown.map((at) => [`${at}`, at])).values()];
  return distinct.map((at) => ({
    at,
    moved: (to) => withPoints(query, (point) => (point[0] === at[0] && point[1] === at[1] ? to : point)),
  }));
}

/**
 * The first one moves the whole shape.
 * @param {Query} query
 * @param {Point | null} middle
 * @param {Camera} camera
 * @returns {Handle[]}
 */
export function handlesOf(query, middle, camera) {
  if (!middle || query.follow !== undefined) return [];
  const { rect, center, geometry, union, radius } = query;
  const shape = { rect, center, geometry, union, radius };
  /** @param {Point} to */
  const moved = (to) => withPoints(shape, ([x, y]) => [x + to[0] - middle[0], y + to[1] - middle[1]]);
  return [{ at: middle, movesAll: true, moved }, ...corners(shape, camera)].map((grip) => ({ ...grip, shape }));
}
