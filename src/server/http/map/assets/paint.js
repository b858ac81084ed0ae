// Draws the queries and the objects.

import { linesOf } from "./world.js";

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./world.js").World} World
 * @typedef {CanvasRenderingContext2D} Pen
 */

/** With more on the screen, names would hide them. */
const NAMED_OBJECTS = 60;
const NAMED_QUERIES = 40;
const PLAIN = "#8494a7";

/**
 * @param {Pen} pen
 * @param {World} world
 * @param {import("./api.js").Query | null} sketch The shape that the user is drawing.
 * @param {number} now
 */
export function paintWorld(pen, world, sketch, now) {
  const { camera } = world;
  const pixels = world.objects.map((object) => camera.toScreen(world.place(object, now)));
  const names = world.queries.map(({ id, query, colour, answer }) => {
    const [top, center] = [paintShape(pen, world, query, colour, now), world.center(query, now)];
    const hub = center && query.k ? camera.toScreen(center) : null;
    const links = hub
      ? answer.members.map((member) => [hub, pixels[member]])
      : answer.pairs.map((pair) => pair.map((end) => pixels[end]));
    pen.beginPath();
    for (const [from, to] of links) {
      pen.moveTo(...from);
      pen.lineTo(...to);
    }
    pen.setLineDash(hub ? [4, 4] : []);
    pen.stroke();
    pen.setLineDash([]);
    if (hub && query.center) pen.fillRect(hub[0] - 5, hub[1] - 5, 10, 10);
    return { id, colour, at: top ?? (hub && [hub[0], hub[1] - 4]) };
  });
  if (sketch) paintShape(pen, world, sketch, "#ffffff", now);
  paintObjects(pen, world, pixels);
  [pen.font, pen.textAlign] = ["600 12px system-ui", "center"];
  for (const { id, colour, at } of names.length <= NAMED_QUERIES ? names : []) {
    if (at) write(pen, id, colour, [at[0], at[1] - 7]);
  }
}

/**
 * Leaves the pen in the query's colour, and gives the top of the shape.
 * @param {Pen} pen
 * @param {World} world
 * @param {import("./api.js").Query} query
 * @param {string} colour
 * @param {number} now
 * @returns {Point | null}
 */
function paintShape(pen, world, query, colour, now) {
  const { camera } = world;
  for (const shape of query.union ?? [query]) paintCorridor(pen, camera, shape, colour);
  /** @type {Point[]} */
  let tops = [];
  [pen.strokeStyle, pen.fillStyle, pen.lineWidth, pen.lineJoin] = [colour, `${colour}1c`, 1.5, "round"];
  for (const rings of world.outline(query, now).filter((rings) => rings.length > 0)) {
    const [west, east] = [Math.min, Math.max].map((pick) =>
      rings[0].reduce((x, vertex) => pick(x, vertex[0]), rings[0][0][0]),
    );
    // A shape may show at both edges of a screen that is as wide as the globe.
    for (const turn of new Set([camera.turn(west), camera.turn((west + east) / 2), camera.turn(east)])) {
      pen.beginPath();
      for (const ring of rings) {
        for (const [index, vertex] of (camera.isGeo ? bent(ring) : ring).entries()) {
          const pixel = camera.toScreen(vertex, turn);
          if (index === 0) pen.moveTo(...pixel);
          else pen.lineTo(...pixel);
          if (tops.length === 0 || pixel[1] < tops[0][1]) tops = [pixel];
          else if (pixel[1] === tops[0][1]) tops[1] = pixel;
        }
        pen.closePath();
      }
      pen.fill("evenodd");
      pen.stroke();
    }
  }
  pen.fillStyle = colour;
  return tops.length === 0 ? null : [(tops[0][0] + tops[tops.length - 1][0]) / 2, tops[0][1]];
}

/**
 * The band within a geometry's radius, as a stroke that is as wide as the band is at the middle of the screen.
 * @param {Pen} pen
 * @param {import("./camera.js").Camera} camera
 * @param {import("./api.js").Query} shape
 * @param {string} colour
 */
function paintCorridor(pen, camera, { geometry, radius }, colour) {
  if (!geometry || !radius) return;
  const north = camera.circle(camera.toWorld([camera.width / 2, camera.height / 2]), radius)[0];
  const width = 2 * Math.abs(camera.height / 2 - camera.toScreen(north)[1]);
  [pen.strokeStyle, pen.lineWidth, pen.lineJoin, pen.lineCap] = [`${colour}38`, width, "round", "round"];
  pen.beginPath();
  for (const line of linesOf(geometry).filter((line) => line.length > 0)) {
    const turn = camera.turn(line[0][0]);
    pen.moveTo(...camera.toScreen(line[0], turn));
    for (const vertex of line) pen.lineTo(...camera.toScreen(vertex, turn));
  }
  pen.stroke();
  pen.lineCap = "butt";
}

/**
 * An edge is straight in longitude and latitude, so a long one curves on the screen.
 * @param {Point[]} ring
 * @returns {Point[]}
 */
function bent(ring) {
  if (ring.length > 200) return ring;
  return ring.flatMap(([x, y], index) => {
    const [nextX, nextY] = ring[(index + 1) % ring.length];
    const parts = Math.max(1, Math.ceil(Math.abs(nextY - y)));
    return Array.from(
      { length: parts },
      (_, at) => /** @type {Point} */ ([x + ((nextX - x) * at) / parts, y + ((nextY - y) * at) / parts]),
    );
  });
}

/**
 * @param {Pen} pen
 * @param {World} world
 * @param {Point[]} pixels
 */
function paintObjects(pen, { objects, selected }, pixels) {
  const isCrowd = objects.length > 600;
  for (const [index, { colour }] of objects.entries()) {
    const [left, top] = pixels[index];
    pen.fillStyle = colour ?? PLAIN;
    if (isCrowd) {
      pen.fillRect(left - 1.5, top - 1.5, 3, 3);
    } else {
      pen.beginPath();
      pen.arc(left, top, colour ? 5.5 : 4, 0, 2 * Math.PI);
      pen.fill();
    }
  }
  [pen.font, pen.textAlign] = ["11px system-ui", "left"];
  for (const [index, { id, colour }] of objects.entries()) {
    const [left, top] = pixels[index];
    // A name gives way to any object that it would cover.
    /** @param {Point} other @param {number} place */
    const isCovered = ([x, y], place) =>
      place !== index &&
      Math.abs(y - top) < 11 &&
      x - left < 18 + 6 * id.length &&
      (x > left || (x === left && place < index));
    if (id === selected) {
      [pen.strokeStyle, pen.lineWidth] = ["#ffffff", 2];
      pen.beginPath();
      pen.arc(left, top, 9, 0, 2 * Math.PI);
      pen.stroke();
    }
    if (id === selected || (objects.length <= NAMED_OBJECTS && !pixels.some(isCovered))) {
      write(pen, id, colour ? "#e3e9f0" : PLAIN, [left + 11, top + 4]);
    }
  }
}

/**
 * @param {Pen} pen
 * @param {string} text
 * @param {string} colour
 * @param {Point} at
 */
function write(pen, text, colour, at) {
  const shown = text.length > 32 ? `${text.slice(0, 31)}…` : text;
  [pen.strokeStyle, pen.fillStyle, pen.lineWidth] = ["#10161dcc", colour, 3];
  pen.strokeText(shown, ...at);
  pen.fillText(shown, ...at);
}
