// Draws the queries and the objects.

import { paintDensity } from "./density.js";
import { overlap, write } from "./labels.js";
import { duration } from "./text.js";
import { paintTrack, paintWay } from "./track.js";
import { colourOf, linesOf } from "./world.js";

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./world.js").World} World
 * @typedef {CanvasRenderingContext2D} Pen
 * @typedef {import("./labels.js").Box} Box
 */

/** With more on the screen, names would hide them. */
const NAMED_OBJECTS = 60;
const PLAIN = "#a9b8ca";
const SILENT = "#78879a";

/**
 * @param {Pen} pen
 * @param {World} world
 * @param {import("./pointer.js").Pointer} pointer
 * @param {import("./labels.js").Labels} labels
 * @param {number} now
 */
export function paintWorld(pen, world, pointer, labels, now) {
  const { camera, zone } = world;
  paintDensity(pen, camera, world.density);
  const pixels = world.objects.map((object) => camera.toScreen(world.place(object, now)));
  for (const { query, colour, answer } of world.queries) {
    paintShape(pen, world, query, colour, now, 1.5, answer.is_active);
    const center = world.center(query, now);
    const hub = center && query.k ? camera.toScreen(center) : null;
    const links = hub
      ? answer.members.map((member) => [hub, pixels[member]])
      : answer.pairs.map((pair) => pair.map((end) => pixels[end]));
    paintLinks(pen, links, hub !== null);
    if (hub && query.center) pen.fillRect(hub[0] - 5, hub[1] - 5, 10, 10);
  }
  const isActive = world.queries.find(({ id }) => id === zone?.id)?.answer.is_active;
  if (zone) paintShape(pen, world, zone.query, colourOf(zone.id), now, 4, isActive);
  if (pointer.sketch) paintShape(pen, world, pointer.sketch, "#ffffff", now);
  paintSelection(pen, world, now);
  paintObjects(pen, world, pixels);
  const handles = pointer.sketch ? [] : pointer.handles();
  const selected = pixels.filter((_, index) => world.objects[index].id === world.selected);
  const kept = [...selected, ...handles.slice(0, 1).map(({ at }) => camera.toScreen(at))];
  paintNames(pen, world, pixels, labels.paint(pen, world, kept, now));
  paintPointer(pen, pointer, handles);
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
 * The selected object's track or trail, and who is near it.
 * @param {Pen} pen
 * @param {World} world
 * @param {number} now
 */
function paintSelection(pen, world, now) {
  const { camera, probe, selected } = world;
  const object = selected === null ? undefined : world.byId.get(selected);
  const position = object && world.place(object, now);
  if (world.track) paintTrack(pen, world, world.track, position);
  if (!object || !position) return;
  const [trail, hub] = [world.trails.get(object.id) ?? [], camera.toScreen(position)];
  /** @type {Point[]} */
  const way = [];
  // The last position is where it is still gliding to.
  for (let index = 0; index < trail.length - 2; index += 2) way.push([trail[index], trail[index + 1]]);
  paintWay(pen, camera, [...way, position]);
  if (!probe) return;
  paintShape(pen, world, probe.query, "#ffffff", now, 1);
  paintLinks(
    pen,
    probe.found.slice(0, 200).map(({ at }) => [hub, camera.toScreen(at)]),
    true,
  );
}

/**
 * The handles of the selected zone, the corners of a new one, and the crosshair at which the keyboard clicks.
 * @param {Pen} pen
 * @param {import("./pointer.js").Pointer} pointer
 * @param {import("./handles.js").Handle[]} handles
 */
function paintPointer(pen, pointer, handles) {
  const { camera } = pointer;
  /** @param {Point} pixel @param {number} arm */
  const cross = ([left, top], arm) => {
    pen.fillRect(left - arm, top - 1, 2 * arm, 2);
    pen.fillRect(left - 1, top - arm, 2, 2 * arm);
  };
  for (const [index, { at, movesAll }] of handles.entries()) {
    const [[left, top], half] = [camera.toScreen(at), (movesAll ? 8 : 4) + (index === pointer.keyed ? 3 : 0)];
    pen.fillStyle = "#ffffff";
    pen.fillRect(left - half, top - half, 2 * half, 2 * half);
    pen.fillStyle = "#10161d";
    if (movesAll) cross([left, top], 6);
  }
  pen.fillStyle = "#ffffff";
  for (const corner of pointer.corners) {
    pen.beginPath();
    pen.arc(...camera.toScreen(corner), 6, 0, 2 * Math.PI);
    pen.fill();
  }
  if (pointer.canvas.matches(":focus-visible")) cross([camera.width / 2, camera.height / 2], 9);
}

/**
 * Leaves the pen in the query's colour. One that is not active is dashed and empty.
 * @param {Pen} pen
 * @param {World} world
 * @param {import("./api.js").Query} query
 * @param {string} colour
 * @param {number} now
 */
function paintShape(pen, world, query, colour, now, lineWidth = 1.5, isActive = true) {
  const { camera } = world;
  for (const shape of query.union ?? [query]) paintCorridor(pen, camera, shape, colour);
  pen.setLineDash(isActive ? [] : [7, 7]);
  [pen.strokeStyle, pen.fillStyle, pen.lineWidth, pen.lineJoin] = [colour, `${colour}1c`, lineWidth, "round"];
  for (const rings of world.outline(query, now).filter((rings) => rings[0]?.length > 0)) {
    const [west, east] = [Math.min, Math.max].map((pick) =>
      rings[0].reduce((x, vertex) => pick(x, vertex[0]), rings[0][0][0]),
    );
    // A shape may show at both edges of a screen that is as wide as the globe.
    for (const turn of new Set([camera.turn((west + east) / 2), camera.turn(west), camera.turn(east)])) {
      pen.beginPath();
      for (const ring of rings) {
        for (const [index, vertex] of (camera.isGeo ? bent(ring) : ring).entries()) {
          const [left, top] = camera.toScreen(vertex, turn);
          if (index === 0) pen.moveTo(left, top);
          else pen.lineTo(left, top);
        }
        pen.closePath();
      }
      if (isActive) pen.fill("evenodd");
      pen.stroke();
    }
  }
  pen.fillStyle = colour;
  pen.setLineDash([]);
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
function paintObjects(pen, world, pixels) {
  const isCrowd = world.objects.length > 600;
  for (const [index, { id, colour, age }] of world.objects.entries()) {
    const [[left, top], isSilent] = [pixels[index], world.isSilent(age)];
    // A member of a query is a square, and any other object a smaller dot. One that is silent is grey and hollow.
    const half = (isCrowd ? 1 : 3) + (colour ? 1 : 0) + (isSilent ? 0.5 : 0);
    pen.beginPath();
    if (isCrowd || colour) pen.rect(left - half, top - half, 2 * half, 2 * half);
    else pen.arc(left, top, half, 0, 2 * Math.PI);
    if (isSilent) {
      [pen.strokeStyle, pen.lineWidth] = [SILENT, 1];
      pen.stroke();
    } else {
      pen.fillStyle = colour ?? PLAIN;
      pen.fill();
    }
    if (id !== world.selected) continue;
    [pen.strokeStyle, pen.lineWidth] = ["#ffffff", 2];
    pen.beginPath();
    pen.arc(left, top, 10, 0, 2 * Math.PI);
    pen.stroke();
  }
}

/**
 * An object's name gives way to any object or other name that it would cover.
 * @param {Pen} pen
 * @param {World} world
 * @param {Point[]} pixels
 * @param {Box[]} taken
 */
function paintNames(pen, world, pixels, taken) {
  [pen.font, pen.textAlign] = ["11px system-ui", "left"];
  for (const [index, { id, colour, age }] of world.objects.entries()) {
    const [[left, top], isSelected, isSilent] = [pixels[index], id === world.selected, world.isSilent(age)];
    if (!isSelected && world.objects.length > NAMED_OBJECTS) continue;
    const text = isSilent ? `${id} (${duration(age)})` : id;
    /** @type {Box} */
    const box = [left + 1, top - 7, left + 16 + pen.measureText(text).width, top + 7];
    const isCovering =
      pixels.some(([x, y]) => overlap(box, [x, y - 4, x, y + 4])) || taken.some((it) => overlap(it, box));
    if (isCovering && !isSelected) continue;
    taken.push(box);
    write(pen, text, isSilent ? SILENT : colour || isSelected ? "#e3e9f0" : PLAIN, [left + 13, top + 4]);
  }
}
