// The zones as GeoJSON, in the form that the server reads back as the same queries.

import { ringOf } from "./world.js";

/** @typedef {import("./api.js").Query} Query */

/** @param {Query} shape */
function geometryOf({ rect, center, geometry }) {
  if (rect) return { type: "Polygon", coordinates: [[...ringOf(rect), [rect[0], rect[1]]]] };
  return geometry ?? { type: "Point", coordinates: center };
}

/**
 * A union becomes features that share an id. Queries with no fixed shape give none.
 * @param {Query & {id: string}} query
 */
export function featuresOf(query) {
  const { id, dwell, margin, where, timed, cross, meta, attrs, from, until, schedule, timezone } = query;
  if (query.everywhere || query.k || query.follow !== undefined || query.each) return [];
  return (query.union ?? [query]).map((shape) => ({
    type: "Feature",
    id,
    properties: { name: id, radius: shape.radius, dwell, margin, where, timed, cross },
    geometry: geometryOf(shape),
    rangewatch: { rect: shape.rect, meta, attrs, from, until, schedule, timezone },
  }));
}
