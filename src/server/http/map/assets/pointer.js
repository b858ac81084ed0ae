// The mouse, fingers and keys on the map: panning, zooming, picking, and drawing shapes.

import { part } from "./dom.js";

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./api.js").Query} Query
 */

/** A pointer that moves fewer pixels has clicked. */
const SLOP = 5;
/** @type {Record<string, string>} */
const HINTS = {
  pan: "Click an object to follow it. Drop a GeoJSON file to add its zones.",
  circle: "Drag from the centre to the edge.",
  rect: "Drag from one corner to the other.",
  polygon: "Click each corner, then the first again. Escape gives up.",
};
/** @type {Record<string, Point>} */
const ARROWS = { ArrowLeft: [80, 0], ArrowRight: [-80, 0], ArrowUp: [0, 80], ArrowDown: [0, -80] };

/** @param {MouseEvent} event @returns {Point} */
const pixelOf = (event) => [event.offsetX, event.offsetY];

/** @param {Point} from @param {Point} to */
const gap = (from, to) => Math.hypot(to[0] - from[0], to[1] - from[1]);

export class Pointer {
  tool = "pan";
  /** @type {Query | null} */
  sketch = null;
  /** @type {Point[]} */
  corners = [];
  /** @type {Map<number, Point>} */
  fingers = new Map();
  /** @type {Point} */
  pressed = [0, 0];
  hasMoved = false;

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {import("./camera.js").Camera} camera
   * @param {{picked: (pixel: Point) => void, drawn: (query: Query) => void, panned: () => void}} tell
   */
  constructor(canvas, camera, tell) {
    this.canvas = canvas;
    this.camera = camera;
    this.tell = tell;
    canvas.onpointerdown = (event) => this.press(event);
    canvas.onpointermove = (event) => this.move(event);
    canvas.onpointerup = (event) => this.release(event);
    canvas.onpointercancel = (event) => this.fingers.delete(event.pointerId);
    canvas.onkeydown = (event) => this.key(event.key);
    canvas.onwheel = (event) => {
      event.preventDefault();
      camera.zoom(2 ** (-event.deltaY / (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 300 : 9)), pixelOf(event));
    };
    for (const button of part("tools").querySelectorAll("button")) {
      button.onclick = () => {
        this.choose(button.dataset.tool ?? "pan");
        canvas.focus();
      };
    }
    this.choose("pan");
  }

  /** @param {string} tool */
  choose(tool) {
    [this.tool, this.sketch, this.corners] = [tool, null, []];
    for (const button of part("tools").querySelectorAll("button"))
      button.ariaPressed = `${button.dataset.tool === tool}`;
    this.canvas.classList.toggle("drawing", tool !== "pan");
    part("hint").textContent = HINTS[tool];
  }

  /** @param {string} key */
  key(key) {
    if (key === "Escape") this.choose("pan");
    else if (key === "Enter" && this.corners.length >= 3) this.closePolygon();
    else if (["+", "=", "-"].includes(key)) this.camera.zoom(key === "-" ? 0.5 : 2);
    else if (key in ARROWS) this.pan(ARROWS[key]);
  }

  /** @param {Point} by */
  pan(by) {
    this.camera.pan(...by);
    this.tell.panned();
  }

  /** @param {PointerEvent} event */
  press(event) {
    if (event.button !== 0) return;
    this.canvas.setPointerCapture(event.pointerId);
    this.fingers.set(event.pointerId, pixelOf(event));
    [this.pressed, this.hasMoved] = [pixelOf(event), this.fingers.size > 1];
  }

  /** @param {PointerEvent} event */
  move(event) {
    const [pixel, before, { camera }] = [pixelOf(event), this.fingers.get(event.pointerId), this];
    if (this.corners.length > 0) this.sketch = polygon([...this.corners, camera.toWorld(pixel)]);
    if (!before || !(this.hasMoved ||= gap(pixel, this.pressed) > SLOP)) return;
    this.fingers.set(event.pointerId, pixel);
    const other = [...this.fingers].find(([id]) => id !== event.pointerId)?.[1];
    const [from, to] = [camera.toWorld(this.pressed), camera.toWorld(pixel)];
    if (other) {
      camera.zoom((1 + gap(pixel, other)) / (1 + gap(before, other)), other);
    } else if (this.tool === "circle") {
      this.sketch = { center: from, radius: Number(camera.distance(from, to).toPrecision(3)) };
    } else if (this.tool === "rect") {
      this.sketch = {
        rect: [Math.min(from[0], to[0]), Math.min(from[1], to[1]), Math.max(from[0], to[0]), Math.max(from[1], to[1])],
      };
    } else {
      this.pan([pixel[0] - before[0], pixel[1] - before[1]]);
    }
  }

  /** @param {PointerEvent} event */
  release(event) {
    if (!this.fingers.delete(event.pointerId)) return;
    const pixel = pixelOf(event);
    if (this.hasMoved) {
      if (this.sketch && this.tool !== "polygon") this.tell.drawn(this.sketch);
    } else if (this.tool === "pan") {
      this.tell.picked(pixel);
    } else if (this.tool === "polygon") {
      // A click on the last corner is the second of a double click.
      const ends = [this.corners[0], this.corners[this.corners.length - 1]];
      if (this.corners.length >= 3 && ends.some((end) => gap(this.camera.toScreen(end), pixel) < 2 * SLOP))
        this.closePolygon();
      else this.corners.push(this.camera.toWorld(pixel));
    }
  }

  closePolygon() {
    [this.sketch, this.corners] = [polygon(this.corners), []];
    this.tell.drawn(this.sketch);
  }
}

/**
 * @param {Point[]} corners
 * @returns {Query}
 */
function polygon(corners) {
  return { geometry: { type: "Polygon", coordinates: [[...corners, corners[0]]] } };
}
