// Draws the queries and the objects.

import { paintDensity } from "./density.js";
import { colourOf, linesOf } from "./world.js";

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./world.js").World} World
 * @typedef {CanvasRenderingContext2D} Pen
 * @typedef {[number, number, number, number]} Box Its left, top, right and bottom, in pixels.
 */

/** With more on the screen, names would hide them. */
const NAMED_OBJECTS = 60;
const LONGEST_LABEL = 24;
const PLAIN = "#8494a7";

/**
 * @param {Pen} pen
 * @param {World} world
 * @param {import("./pointer.js").Pointer} pointer
 * @param {number} now
 */
export function paintWorld(pen, world, pointer, now) {
  const { camera, zone } = world;
  paintDensity(pen, camera, world.density);
  const pixels = world.objects.map((object) => camera.toScreen(world.place(object, now)));
  const labels = world.queries.map(({ id, query, colour, answer }) => {
    const [box, center] = [paintShape(pen, world, query, colour, now), world.center(query, now)];
    const hub = center && query.k ? camera.toScreen(center) : null;
    const links = hub
      ? answer.members.map((member) => [hub, pixels[member]])
      : answer.pairs.map((pair) => pair.map((end) => pixels[end]));
    paintLinks(pen, links, hub !== null);
    if (hub && query.center) pen.fillRect(hub[0] - 5, hub[1] - 5, 10, 10);
    return { id, colour, box: box ?? (hub && /** @type {Box} */ ([...hub, ...hub])) };
  });
  if (zone) paintShape(pen, world, zone.query, colourOf(zone.id), now, 4);
  if (pointer.sketch) paintShape(pen, world, pointer.sketch, "#ffffff", now);
  paintSelection(pen, world, now);
  paintObjects(pen, world, pixels);
  paintLabels(pen, world, labels, pixels[world.objects.findIndex(({ id }) => id === world.selected)]);
  paintPointer(pen, pointer);
}

/**
 * @param {Pen} pen
 * @param {Point[][]} links
 * @param {boolean} isDashed
 */
function paintLinks(pen, links, isDashed) {
  if (links.length === 0) return;
  pen.beginPath();
  for (const [from, to] of links) {
    pen.moveTo(...from);
    pen.lineTo(...to);
  }
  pen.setLineDash(isDashed ? [4, 4] : []);
  pen.stroke();
  pen.setLineDash([]);
}

/**
 * The selected object's trail, and who is near it.
 * @param {Pen} pen
 * @param {World} world
 * @param {number} now
 */
function paintSelection(pen, world, now) {
  const { camera, probe, selected } = world;
  const object = selected === null ? undefined : world.byId.get(selected);
  if (!object) return;
  const [trail, hub] = [world.trails.get(object.id) ?? [], camera.toScreen(world.place(object, now))];
  [pen.strokeStyle, pen.lineWidth, pen.lineJoin] = ["#ffffffb0", 2, "round"];
  pen.beginPath();
  // The last position is where it is still gliding to.
  for (let index = 0; index < trail.length - 2; index += 2) {
    pen.lineTo(...camera.toScreen([trail[index], trail[index + 1]]));
  }
  pen.lineTo(...hub);
  pen.stroke();
  if (!probe) return;
  paintShape(pen, world, probe.query, "#ffffff", now, 1);
  paintLinks(
    pen,
    probe.found.slice(0, 200).map(({ at }) => [hub, camera.toScreen(at)]),
    true,
  );
}

/**
 * A name stands above its zone, or in it where there are so many that they adjoin. The larger zones choose first, and a name that
 * would cover another, or the selected object, is left out.
 * @param {Pen} pen
 * @param {World} world
 * @param {{id: string, colour: string, box: Box | null}[]} labels
 * @param {Point | undefined} selected
 */
function paintLabels(pen, { camera, zoneId }, labels, selected) {
  [pen.font, pen.textAlign] = ["600 11px system-ui", "center"];
  const placed = labels.flatMap(({ id, colour, box }) => (box ? [{ id, colour, box }] : []));
  /** @param {{id: string, box: Box}} label */
  const weight = ({ id, box }) => (id === zoneId ? Number.MAX_VALUE : box[2] - box[0] + box[3] - box[1]);
  /** @type {Box[]} */
  const taken = selected ? [[selected[0] - 12, selected[1] - 12, selected[0] + 70, selected[1] + 22]] : [];
  const areFew = placed.length <= 12;
  for (const { id, colour, box } of placed.sort((a, b) => weight(b) - weight(a))) {
    const [left, top] = [Math.max(box[0], 0), Math.max(box[1], 0)];
    const [right, bottom] = [Math.min(box[2], camera.width), Math.min(box[3], camera.height)];
    const [x, half] = [(left + right) / 2, 3.6 * Math.min(id.length, LONGEST_LABEL) + 3];
    // The middle of the selected zone has its handle.
    let y = (top + bottom) / 2 + (id === zoneId ? -14 : 4);
    if (bottom - top < 24 || (areFew && top > 20)) y = top - 7;
    else if (areFew && bottom < camera.height - 20) y = bottom + 15;
    const isSpeck = placed.length > 100 && right - left + bottom - top < 10 && id !== zoneId;
    const isCovered = taken.some((other) => x + half > other[0] && x - half < other[2] && y > other[1] && y < other[3]);
    if (isCovered || isSpeck || left > right || top > bottom || taken.length >= 80) continue;
    taken.push([x - half, y - 15, x + half, y + 15]);
    write(pen, id, areFew ? colour : "#e3e9f0", [x, y]);
  }
}

/**
 * The handles of the selected zone, and the crosshair at which the keyboard clicks.
 * @param {Pen} pen
 * @param {import("./pointer.js").Pointer} pointer
 */
function paintPointer(pen, pointer) {
  const { camera } = pointer;
  /** @param {Point} pixel @param {number} arm */
  const cross = ([left, top], arm) => {
    pen.fillRect(left - arm, top - 1, 2 * arm, 2);
    pen.fillRect(left - 1, top - arm, 2, 2 * arm);
  };
  for (const [index, { at, movesAll }] of (pointer.sketch ? [] : pointer.handles()).entries()) {
    const [[left, top], half] = [camera.toScreen(at), (movesAll ? 8 : 4) + (index === pointer.keyed ? 3 : 0)];
    pen.fillStyle = "#ffffff";
    pen.fillRect(left - half, top - half, 2 * half, 2 * half);
    pen.fillStyle = "#10161d";
    if (movesAll) cross([left, top], 6);
  }
  pen.fillStyle = "#ffffff";
  if (pointer.canvas.matches(":focus-visible")) cross([camera.width / 2, camera.height / 2], 9);
}

/**
 * Leaves the pen in the query's colour, and gives the box of the shape's largest part.
 * @param {Pen} pen
 * @param {World} world
 * @param {import("./api.js").Query} query
 * @param {string} colour
 * @param {number} now
 * @returns {Box | null}
 */
function paintShape(pen, world, query, colour, now, lineWidth = 1.5) {
  const { camera } = world;
  for (const shape of query.union ?? [query]) paintCorridor(pen, camera, shape, colour);
  /** @type {Box | null} */
  let largest = null;
  [pen.strokeStyle, pen.fillStyle, pen.lineWidth, pen.lineJoin] = [colour, `${colour}1c`, lineWidth, "round"];
  for (const rings of world.outline(query, now).filter((rings) => rings[0]?.length > 0)) {
    const [west, east] = [Math.min, Math.max].map((pick) =>
      rings[0].reduce((x, vertex) => pick(x, vertex[0]), rings[0][0][0]),
    );
    // A shape may show at both edges of a screen that is as wide as the globe.
    for (const turn of new Set([camera.turn((west + east) / 2), camera.turn(west), camera.turn(east)])) {
      /** @type {Box} */
      const box = [Infinity, Infinity, -Infinity, -Infinity];
      pen.beginPath();
      for (const ring of rings) {
        for (const [index, vertex] of (camera.isGeo ? bent(ring) : ring).entries()) {
          const [left, top] = camera.toScreen(vertex, turn);
          if (index === 0) pen.moveTo(left, top);
          else pen.lineTo(left, top);
          [box[0], box[1]] = [Math.min(box[0], left), Math.min(box[1], top)];
          [box[2], box[3]] = [Math.max(box[2], left), Math.max(box[3], top)];
        }
        pen.closePath();
      }
      pen.fill("evenodd");
      pen.stroke();
      if (!largest || box[2] - box[0] > largest[2] - largest[0] + 1) largest = box;
    }
  }
  pen.fillStyle = colour;
  return largest;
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
    // A member of a query is a square, and any other object a smaller dot.
    const half = (isCrowd ? 1 : 3) + (colour ? 1 : 0);
    if (isCrowd || colour) {
      pen.fillRect(left - half, top - half, 2 * half, 2 * half);
    } else {
      pen.beginPath();
      pen.arc(left, top, half, 0, 2 * Math.PI);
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
  const shown = text.length > LONGEST_LABEL ? `${text.slice(0, LONGEST_LABEL - 1)}…` : text;
  [pen.strokeStyle, pen.fillStyle, pen.lineWidth] = ["#10161dcc", colour, 3];
  pen.strokeText(shown, ...at);
  pen.fillText(shown, ...at);
}
