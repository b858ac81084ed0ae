// Puts each zone's name inside that zone, where it is in view and no smaller zone lies.

import { boxOf, linesOf } from "./world.js";

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./world.js").World} World
 * @typedef {CanvasRenderingContext2D} Pen
 * @typedef {[number, number, number, number]} Box Its left, top, right and bottom, in pixels.
 * @typedef {[number, number]} Run The left and right end of a stretch of one row of pixels.
 * @typedef {{standing: import("./world.js").Standing, polygons: Point[][][], box: Box, size: number}} Area In pixels.
 * @typedef {{lines: string[], width: number, height: number}} Text
 * @typedef {Text & {standing: Area["standing"], at: Point, center: Point | undefined}} Label It has the centre that its
 *   query had, so that it can move with that.
 */

const FONT = "600 11px system-ui";
const LINE_HEIGHT = 13;
const LONGEST_LABEL = 24;
const MOST_LABELS = 80;
/** So many rows of a zone are tried for its name. */
const ROWS = 15;
/** A zone that more others overlap keeps clear of only the largest of them. */
const MOST_NEIGHBOURS = 16;
/** A zone of fewer pixels across would be hidden by its name, which therefore stands just above it. */
const TINY = 24;
/** The names are placed anew this often, and move with the map in between. */
const LAYOUT_MS = 300;

/** @param {string} text */
const shortened = (text) => (text.length > LONGEST_LABEL ? `${text.slice(0, LONGEST_LABEL - 1)}…` : text);

/**
 * @param {Pen} pen
 * @param {string} text
 * @param {string} colour
 * @param {Point} at
 */
export function write(pen, text, colour, at) {
  [pen.strokeStyle, pen.fillStyle, pen.lineWidth] = ["#10161dcc", colour, 3];
  pen.strokeText(shortened(text), ...at);
  pen.fillText(shortened(text), ...at);
}

/** @type {(a: Box, b: Box) => boolean} */
export const overlap = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];

/** @type {(middle: Point, size: {width: number, height: number}) => Box} */
const boxAround = ([x, y], { width, height }) => [x - width / 2, y - height / 2, x + width / 2, y + height / 2];

/**
 * The stretches of a row that lie in a zone.
 * @param {Area} area
 * @param {number} y
 */
function runsAt({ polygons }, y) {
  /** @type {Run[]} */
  const runs = [];
  for (const rings of polygons) {
    const edges = [];
    for (const ring of rings) {
      for (let index = 0; index < ring.length; index++) {
        const [a, b] = [ring[index], ring[(index + 1) % ring.length]];
        if (a[1] > y !== b[1] > y) edges.push(a[0] + ((y - a[1]) / (b[1] - a[1])) * (b[0] - a[0]));
      }
    }
    edges.sort((a, b) => a - b);
    for (let index = 1; index < edges.length; index += 2) runs.push([edges[index - 1], edges[index]]);
  }
  return runs;
}

/**
 * @param {Run[]} runs
 * @param {Run[]} others
 */
function within(runs, others) {
  /** @type {Run[]} */
  const common = runs.flatMap((a) =>
    others.map((b) => /** @type {Run} */ ([Math.max(a[0], b[0]), Math.min(a[1], b[1])])),
  );
  return common.filter(([left, right]) => left < right);
}

/**
 * @param {Run[]} runs
 * @param {Run[]} others
 */
function without(runs, others) {
  for (const [left, right] of others) {
    runs = within(runs, [
      [-Infinity, left],
      [right, Infinity],
    ]);
  }
  return runs;
}

/** @type {(area: Area, pixel: Point) => boolean} */
const holds = (area, [x, y]) => runsAt(area, y).some(([left, right]) => left <= x && x <= right);

/**
 * Cuts a name where that makes its lines the most even.
 * @param {string} name
 * @param {number} count
 * @returns {string[]}
 */
function wrapped(name, count) {
  const cuts = [...name.matchAll(/[ /-](?=.{3})/g)].map(({ index }) => index + 1).filter((cut) => cut > 1);
  const [cut] = cuts.sort((a, b) => Math.abs(count * a - name.length) - Math.abs(count * b - name.length));
  return count > 1 && cut ? [name.slice(0, cut).trimEnd(), ...wrapped(name.slice(cut), count - 1)] : [name];
}

/**
 * A name on one line, and as far as it has spaces, hyphens or slashes, on two and on three.
 * @param {Pen} pen
 * @param {string} name
 * @returns {Text[]}
 */
function textsOf(pen, name) {
  const forms = [1, 2, 3].map((count) => wrapped(name, count)).filter((lines, index) => lines.length > index);
  // A long name is rather wrapped than cut short.
  const whole = forms.filter((lines) => lines.every((line) => line.length <= LONGEST_LABEL));
  return (whole.length > 0 ? whole : forms).map((lines) => ({
    lines,
    width: 4 + Math.max(...lines.map((line) => pen.measureText(shortened(line)).width)),
    height: LINE_HEIGHT * lines.length,
  }));
}

/**
 * The middle of the roomiest stretch of a zone that is free. Of those that are wide enough, the most central wins.
 * @param {Area} area
 * @param {Text} text
 * @param {Box} screen
 * @param {Area[]} avoided
 * @param {Box[]} taken
 */
function roomIn(area, { width, height }, screen, avoided, taken) {
  const [top, bottom] = [Math.max(area.box[1], screen[1]) + height / 2, Math.min(area.box[3], screen[3]) - height / 2];
  /** @type {{pixel: Point, fits: boolean, score: number} | null} */
  let best = null;
  for (let row = 0; row < ROWS && top <= bottom; row++) {
    const y = top + ((row + 0.5) / ROWS) * (bottom - top);
    /** @type {Run[]} */
    let runs = [[screen[0], screen[2]]];
    for (const level of [y - height / 2, y, y + height / 2]) {
      runs = within(runs, runsAt(area, level));
      for (const other of avoided) runs = without(runs, runsAt(other, level));
    }
    for (const box of taken) {
      if (box[1] < y + height / 2 && box[3] > y - height / 2) runs = without(runs, [[box[0], box[2]]]);
    }
    for (const [left, right] of runs) {
      const fits = right - left >= width;
      const score = (fits ? 1000 : 0) + Math.min(right - left, width + 60) - 3 * Math.abs(row - (ROWS - 1) / 2);
      if (!best || score > best.score) best = { pixel: [(left + right) / 2, y], fits, score };
    }
  }
  return best;
}

/**
 * Where a name stands that has no area to be in: on a corridor's line, or above a point or a tiny zone.
 * @param {World} world
 * @param {Area} area
 * @returns {{anchor: Point, pixel: Point} | null}
 */
function spotOf({ camera }, { standing: { query }, box }) {
  const [x, y] = [(box[0] + box[2]) / 2, (box[1] + box[3]) / 2];
  if (box[2] - box[0] < TINY && box[3] - box[1] < TINY) return { anchor: [x, y], pixel: [x, box[1] - LINE_HEIGHT] };
  if (!query.geometry?.type.endsWith("LineString")) return null;
  /** @type {Point[]} */
  const shown = [];
  for (const line of linesOf(query.geometry)) {
    for (let index = 1; index < line.length; index++) {
      const [[ax, ay], [bx, by]] = [line[index - 1], line[index]];
      for (const share of [0.1, 0.3, 0.5, 0.7, 0.9]) {
        const point = /** @type {Point} */ ([ax + share * (bx - ax), ay + share * (by - ay)]);
        if (camera.shows(point)) shown.push(point);
      }
    }
  }
  const pixel = shown.length > 0 ? camera.toScreen(shown[shown.length >> 1]) : null;
  return pixel && { anchor: pixel, pixel };
}

/**
 * A name that is wider than its zone may stick out of it, but not into a neighbour, whose name it would seem to be.
 * @param {World} world
 * @param {Area} area
 * @param {Text[]} texts
 * @param {Area[]} areas All of them, the largest first.
 * @param {Box[]} taken
 * @returns {{text: Text, pixel: Point} | null}
 */
function place(world, area, texts, areas, taken) {
  /** @type {Box} */
  const screen = [0, 0, world.camera.width, world.camera.height];
  let [spot, text] = [spotOf(world, area), texts[0]];
  if (!spot) {
    const smaller = areas.filter((other) => other.size < area.size && overlap(other.box, area.box));
    // A zone that others cover altogether has its name among theirs.
    for (const avoided of [smaller.slice(0, MOST_NEIGHBOURS), []]) {
      for (text of texts) {
        const room = roomIn(area, text, screen, avoided, taken);
        if (room?.fits) return { text, pixel: room.pixel };
        spot = room && { anchor: room.pixel, pixel: room.pixel };
      }
    }
    // It is too flat for a line of text, so only the middle of that is inside.
    const sliver = spot ? null : roomIn(area, { ...text, height: 0 }, screen, [], taken);
    if (sliver) spot = { anchor: sliver.pixel, pixel: sliver.pixel };
  }
  if (!spot) return null;
  const [{ anchor, pixel }, box] = [spot, boxAround(spot.pixel, text)];
  /** @param {Area} other */
  const isEntered = (other) =>
    overlap(other.box, box) &&
    !holds(other, anchor) &&
    [box[1], pixel[1], box[3]].some((y) => within(runsAt(other, y), [[box[0], box[2]]]).length > 0);
  const isClear = !taken.some((other) => overlap(other, box)) && !areas.some((it) => it !== area && isEntered(it));
  return isClear || (area.standing.id === world.zoneId && anchor === pixel) ? { text, pixel } : null;
}

/**
 * The queries that are on the screen, the largest first.
 * @param {World} world
 * @param {number} now
 */
function areasOf(world, now) {
  const { camera } = world;
  /** @type {Area[]} */
  const areas = [];
  for (const standing of world.queries) {
    const outline = world.outline(standing.query, now).filter((rings) => rings[0]?.length > 0);
    const polygons = outline.map((rings) => {
      const [[west], [east]] = boxOf(rings[0]);
      const turn = camera.turn((west + east) / 2);
      return rings.map((ring) => ring.map((point) => camera.toScreen(point, turn)));
    });
    const center = world.center(standing.query, now);
    const corners = boxOf(polygons.length === 0 && center ? [camera.toScreen(center)] : polygons.flat(2));
    const box = /** @type {Box} */ (corners.flat());
    if (corners.length === 0 || !overlap(box, [0, 0, camera.width, camera.height])) continue;
    areas.push({ standing, polygons, box, size: box[2] - box[0] + box[3] - box[1] });
  }
  return areas.sort((a, b) => b.size - a.size);
}

export class Labels {
  /** @type {Label[]} */
  placed = [];
  placedAt = -Infinity;
  /** What the places depend on. */
  situation = "";
  /** @type {Box} The part of the map that the bar of a replay covers. */
  banner = [0, 0, 0, 0];

  /**
   * The selected zone chooses first, and then the larger ones. A name for which there is no room is left out.
   * @param {Pen} pen
   * @param {World} world
   * @param {Box[]} taken
   * @param {number} now
   */
  layOut(pen, world, taken, now) {
    const areas = areasOf(world, now);
    const selected = areas.filter(({ standing }) => standing.id === world.zoneId);
    const named = areas.length > 100 ? areas.filter(({ size }) => size >= 2 * TINY) : areas;
    this.placed = [];
    for (const area of [...new Set([...selected, ...named])].slice(0, MOST_LABELS)) {
      const { standing } = area;
      const found = place(world, area, textsOf(pen, standing.id), areas, taken);
      if (!found) continue;
      taken.push(boxAround(found.pixel, found.text));
      const [at, center] = [world.camera.toWorld(found.pixel), world.center(standing.query, now)];
      this.placed.push({ ...found.text, standing, at, center });
    }
  }

  /**
   * Gives the boxes that the names cover.
   * @param {Pen} pen
   * @param {World} world
   * @param {Point[]} kept Pixels that no name may cover.
   * @param {number} now
   */
  paint(pen, world, kept, now) {
    const { camera } = world;
    [pen.font, pen.textAlign] = [FONT, "center"];
    const centers = world.queries.map(({ query }) => query.follow !== undefined && world.center(query, Infinity));
    const situation = JSON.stringify([
      camera,
      world.digest,
      world.zoneId,
      kept.flat().map(Math.round),
      centers,
      this.banner,
    ]);
    if (situation !== this.situation && now - this.placedAt > LAYOUT_MS) {
      [this.situation, this.placedAt] = [situation, now];
      const taken = kept.map((pixel) => boxAround(pixel, { width: 22, height: 22 }));
      this.layOut(pen, world, [...taken, this.banner], now);
    }
    return this.placed.map((label) => {
      const { lines, standing, at, center = at } = label;
      const [from, to] = [center, world.center(standing.query, now) ?? center];
      const [x, y] = camera.toScreen([at[0] + to[0] - from[0], at[1] + to[1] - from[1]]);
      for (const [index, line] of lines.entries()) {
        write(pen, line, standing.colour, [x, y + 4 + LINE_HEIGHT * (index - (lines.length - 1) / 2)]);
      }
      return boxAround([x, y], label);
    });
  }
}
