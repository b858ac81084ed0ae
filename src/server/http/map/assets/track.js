// Draws where the selected object has been: its way, its stops, and the breaks in which nothing is known of it.

import { write } from "./labels.js";
import { duration } from "./text.js";

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./api.js").Track} Track
 * @typedef {import("./camera.js").Camera} Camera
 * @typedef {CanvasRenderingContext2D} Pen
 */

const [WAY, WAY_AHEAD, STOP, BREAK] = ["#ffffff", "#ffffff48", "#f5c451", "#ff9078"];
const ARROW_GAP = 90;
/** With more on the screen, their captions would hide the way. */
const MOST_CAPTIONS = 12;
/** A report that is newer than the track is joined to it only within so many seconds, which no break is as short as. */
const LONGEST_TAIL = 60;

/**
 * @param {[number, number, number]} fix
 * @returns {Point}
 */
const placeOf = ([, x, y]) => [x, y];

/** @param {Track} track */
export const pointsOf = ({ pieces }) => pieces.flatMap(({ points }) => points.map(placeOf));

/** @param {Track} track */
export function breaksOf({ pieces }) {
  return pieces.slice(1).map(({ points: [found] }, index) => {
    const lost = pieces[index].points[pieces[index].points.length - 1];
    return { t: lost[0], seconds: found[0] - lost[0], ends: [placeOf(lost), placeOf(found)] };
  });
}

/**
 * Each leg goes the shorter way round the globe.
 * @param {Camera} camera
 * @param {Point[]} points
 */
function pixelsOf(camera, points) {
  let near = camera.x;
  return points.map((point) => {
    const turn = camera.turn(point[0], near);
    near = point[0] + turn;
    return camera.toScreen(point, turn);
  });
}

/**
 * A line with arrows that tell its direction.
 * @param {Pen} pen
 * @param {Camera} camera
 * @param {Point[]} points
 * @param {string} colour
 */
export function paintWay(pen, camera, points, colour = WAY) {
  const pixels = pixelsOf(camera, points);
  [pen.strokeStyle, pen.lineWidth, pen.lineJoin] = [colour, 2, "round"];
  pen.beginPath();
  for (const pixel of pixels) pen.lineTo(...pixel);
  let sinceArrow = 0;
  for (let index = 1; index < pixels.length; index++) {
    const [[ax, ay], [bx, by]] = [pixels[index - 1], pixels[index]];
    sinceArrow += Math.hypot(bx - ax, by - ay);
    if (sinceArrow < ARROW_GAP) continue;
    const [x, y, angle] = [(ax + bx) / 2, (ay + by) / 2, Math.atan2(by - ay, bx - ax)];
    pen.moveTo(x - 7 * Math.cos(angle - 0.6), y - 7 * Math.sin(angle - 0.6));
    pen.lineTo(x, y);
    pen.lineTo(x - 7 * Math.cos(angle + 0.6), y - 7 * Math.sin(angle + 0.6));
    sinceArrow = 0;
  }
  pen.stroke();
}

/**
 * @param {Pen} pen
 * @param {Point} pixel
 * @param {number} radius
 * @param {string} rim
 * @param {string} filling
 */
function paintDisc(pen, pixel, radius, rim, filling) {
  [pen.strokeStyle, pen.fillStyle, pen.lineWidth] = [rim, filling, 2];
  pen.beginPath();
  pen.arc(...pixel, radius, 0, 2 * Math.PI);
  pen.fill();
  pen.stroke();
}

/**
 * In a replay, the way that is still ahead is faint.
 * @param {Pen} pen
 * @param {import("./world.js").World} world
 * @param {Track} track
 * @param {Point | undefined} position Where the object is drawn.
 */
export function paintTrack(pen, { camera, at, time, details }, track, position) {
  for (const [index, { points }] of track.pieces.entries()) {
    const behind = at === null ? points : points.filter(([t]) => t <= at);
    const [way, sinceEnd] = [behind.map(placeOf), (details?.t ?? time) - points[points.length - 1][0]];
    if (at === null && position && index === track.pieces.length - 1 && sinceEnd >= 0 && sinceEnd <= LONGEST_TAIL) {
      // The object may still be gliding to its last position.
      way.splice(sinceEnd === 0 ? -1 : way.length, 1, position);
    }
    paintWay(pen, camera, points.slice(Math.max(behind.length - 1, 0)).map(placeOf), WAY_AHEAD);
    paintWay(pen, camera, way);
  }
  /** @type {{text: string, colour: string, pixel: Point}[]} */
  const captions = [];
  for (const { seconds, ends } of breaksOf(track)) {
    const [from, to] = pixelsOf(camera, ends);
    [pen.strokeStyle, pen.lineWidth] = [BREAK, 1.5];
    pen.setLineDash([2, 7]);
    pen.beginPath();
    pen.moveTo(...from);
    pen.lineTo(...to);
    pen.stroke();
    pen.setLineDash([]);
    for (const end of [from, to]) paintDisc(pen, end, 4, BREAK, "#10161d");
    const pixel = /** @type {Point} */ ([(from[0] + to[0]) / 2, (from[1] + to[1]) / 2]);
    captions.push({ text: `no reports, ${duration(seconds)}`, colour: BREAK, pixel });
  }
  for (const { x, y, seconds } of track.stops) {
    paintDisc(pen, camera.toScreen([x, y]), 7, "#10161d", STOP);
    captions.push({ text: duration(seconds), colour: STOP, pixel: camera.toScreen([x, y]) });
  }
  paintCaptions(pen, camera, captions);
}

/**
 * @param {Pen} pen
 * @param {Camera} camera
 * @param {{text: string, colour: string, pixel: Point}[]} captions
 */
function paintCaptions(pen, camera, captions) {
  const shown = captions.filter(({ pixel: [x, y] }) => x > 0 && x < camera.width && y > 0 && y < camera.height);
  if (shown.length > MOST_CAPTIONS) return;
  [pen.font, pen.textAlign] = ["11px system-ui", "center"];
  for (const [index, { text, colour, pixel }] of shown.entries()) {
    /** @param {{pixel: Point}} other */
    const covers = ({ pixel: [x, y] }) => Math.abs(x - pixel[0]) < 80 && Math.abs(y - pixel[1]) < 13;
    if (!shown.slice(index + 1).some(covers)) write(pen, text, colour, [pixel[0], pixel[1] - 13]);
  }
}
