// The mouse, fingers and keys on the map: panning, zooming, picking, drawing shapes, and dragging their handles.

import { round } from "./camera.js";
import { find, part } from "./dom.js";

/**
 * @typedef {import("./api.js").Point} Point
 * @typedef {import("./api.js").Query} Query
 * @typedef {import("./handles.js").Handle} Handle
 * @typedef {{picked: (pixel: Point, reach: number) => void, edit: () => void, drawn: (query: Query) => void,
 *   reshaped: (from: Query, to: Query) => void, moved: (isPan: boolean) => void, handles: () => Handle[]}} Listener
 */

/** In pixels: how far a pointer may move and still click, and by how much it may miss a corner or an object. */
const MOUSE = { slop: 5, corner: 10, object: 14 };
const FINGER = { slop: 10, corner: 22, object: 22 };
/** @type {Record<string, string>} */
const HINTS = {
  pan: "Click an object or a zone. With the keyboard, arrows pan, Space clicks, and E edits the selected zone.",
  edit: "Drag a handle to move or reshape it. With the keyboard, H picks one and Shift with an arrow moves it.",
  circle: "Drag from the centre to the edge, or click or press Space on each.",
  rect: "Drag from one corner to the other, or click or press Space on each.",
  polygon: "Click or press Space on each corner. Enter or the first corner ends it, and Escape gives up.",
  corridor: "Click or press Space along the route. Enter or a double click ends it, and Escape gives up.",
};
/** @type {Record<string, string>} */
const TOUCH_HINTS = {
  pan: "Tap an object or a zone.",
  edit: "Drag a handle to move or reshape it.",
  circle: "Drag from the centre to the edge, or tap each.",
  rect: "Drag from one corner to the other, or tap each.",
  polygon: "Tap each corner, and then Finish.",
  corridor: "Tap along the route, and then Finish.",
};
/** @type {Record<string, Point>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** @param {MouseEvent} event @returns {Point} */
const pixelOf = (event) => [event.offsetX, event.offsetY];

/** @param {PointerEvent} event */
const toleranceOf = (event) => (event.pointerType === "touch" ? FINGER : MOUSE);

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
  /** It stays true until all fingers are lifted, so that the last of a pinch does not draw. */
  isPinch = false;
  /** @type {Handle | undefined} */
  held;
  /** The number of the handle that the keys move, or -1. */
  keyed = -1;

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {import("./camera.js").Camera} camera
   * @param {Listener} tell
   */
  constructor(canvas, camera, tell) {
    this.canvas = canvas;
    this.camera = camera;
    this.tell = tell;
    canvas.onpointerdown = (event) => this.press(event);
    canvas.onpointermove = (event) => this.move(event);
    canvas.onpointerup = (event) => this.release(event);
    canvas.onpointercancel = (event) => {
      this.fingers.delete(event.pointerId);
      this.held = undefined;
      this.showCorners();
    };
    // The click that a browser makes of a tap would land on whatever that tap has opened.
    canvas.addEventListener("touchend", (event) => event.cancelable && event.preventDefault());
    part("draw-finish").onclick = () => this.finish();
    part("draw-back").onclick = () => this.takeBack();
    part("draw-cancel").onclick = () => this.choose("pan");
    canvas.onkeydown = (event) => this.key(event);
    canvas.onwheel = (event) => {
      event.preventDefault();
      camera.zoom(2 ** (-event.deltaY / (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 300 : 9)), pixelOf(event));
      tell.moved(false);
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
    [this.tool, this.sketch, this.corners, this.held] = [tool, null, [], undefined];
    for (const button of part("tools").querySelectorAll("button"))
      button.ariaPressed = `${button.dataset.tool === tool}`;
    document.body.classList.toggle("drawing", tool !== "pan");
    part("draw-finish").hidden = this.needsTwoPoints();
    this.showCorners();
    this.showHint();
  }

  showHint() {
    const topic = this.handles().length > 0 ? "edit" : this.tool;
    part("hint").textContent = (matchMedia("(pointer: coarse)").matches ? TOUCH_HINTS : HINTS)[topic];
    part("hint").className = topic;
  }

  /** A finger does not hover, so the shape is shown as it stands after each change. */
  showCorners() {
    this.sketch = this.corners.length > 1 ? this.shapeOf(this.corners) : null;
    find("draw-finish", HTMLButtonElement).disabled = !this.canFinish();
    find("draw-back", HTMLButtonElement).disabled = this.corners.length === 0;
  }

  takeBack() {
    this.corners.pop();
    this.showCorners();
  }

  handles() {
    return this.tool === "pan" ? this.tell.handles() : [];
  }

  /** @param {KeyboardEvent} event */
  key(event) {
    const [{ key }, { camera }, handles] = [event, this, this.handles()];
    const middle = /** @type {Point} */ ([camera.width / 2, camera.height / 2]);
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (key === "Escape") {
      this.choose("pan");
    } else if (key === "Enter" && this.canFinish()) {
      this.finish();
    } else if (key === " " || key === "Enter") {
      this.click(middle, MOUSE);
    } else if (key === "Backspace" && this.corners.length > 0) {
      this.takeBack();
    } else if (key.toLowerCase() === "e") {
      this.tell.edit();
    } else if (["+", "=", "-"].includes(key)) {
      camera.zoom(key === "-" ? 0.5 : 2);
      this.tell.moved(false);
    } else if (key.toLowerCase() === "h" && handles.length > 0) {
      this.keyed = (this.keyed + 1) % handles.length;
    } else if (key in ARROWS && event.shiftKey && handles[this.keyed]) {
      const [handle, [right, down]] = [handles[this.keyed], ARROWS[key]];
      const [left, top] = camera.toScreen(handle.at);
      if (!event.repeat) this.tell.reshaped(handle.shape, this.dragged(handle, [left + 12 * right, top + 12 * down]));
    } else if (key in ARROWS) {
      const step = event.shiftKey ? -8 : -60;
      this.pan([step * ARROWS[key][0], step * ARROWS[key][1]]);
      if (this.corners.length > 0) this.sketch = this.shapeOf([...this.corners, camera.toWorld(middle)]);
    } else {
      return;
    }
    event.preventDefault();
  }

  /** @param {Point} by */
  pan(by) {
    this.camera.pan(...by);
    this.tell.moved(true);
  }

  /**
   * @param {Handle} handle
   * @param {Point} pixel
   */
  dragged(handle, pixel) {
    const [x, y] = this.camera.toWorld(pixel);
    return handle.moved([x + this.camera.turn(x, handle.at[0]), y]);
  }

  /**
   * What the chosen tool makes of some points.
   * @param {Point[]} points
   * @returns {Query}
   */
  shapeOf(points) {
    const [{ camera, tool }, [from, to]] = [this, points];
    if (tool === "circle") return { center: from, radius: Number(camera.distance(from, to).toPrecision(3)) };
    if (tool === "polygon") return { geometry: { type: "Polygon", coordinates: [[...points, from]] } };
    if (tool === "corridor")
      return { geometry: { type: "LineString", coordinates: points }, radius: round(camera.length(16)) };
    return {
      rect: [Math.min(from[0], to[0]), Math.min(from[1], to[1]), Math.max(from[0], to[0]), Math.max(from[1], to[1])],
    };
  }

  /** @param {PointerEvent} event */
  press(event) {
    if (event.button !== 0) return;
    this.canvas.setPointerCapture(event.pointerId);
    this.fingers.set(event.pointerId, pixelOf(event));
    [this.pressed, this.hasMoved] = [pixelOf(event), this.fingers.size > 1];
    this.isPinch = this.fingers.size > 1;
    /** @param {Handle} handle */
    const distance = ({ at }) => gap(this.camera.toScreen(at), this.pressed);
    const near = this.handles().filter((handle) => distance(handle) < toleranceOf(event).corner);
    this.held = this.hasMoved ? undefined : near.sort((a, b) => distance(a) - distance(b))[0];
  }

  /** @param {PointerEvent} event */
  move(event) {
    const [pixel, before, { camera }] = [pixelOf(event), this.fingers.get(event.pointerId), this];
    const isHover = !before && this.corners.length > 0;
    if (isHover) this.sketch = this.shapeOf([...this.corners, camera.toWorld(pixel)]);
    if (!before || !(this.hasMoved ||= gap(pixel, this.pressed) > toleranceOf(event).slop)) return;
    this.fingers.set(event.pointerId, pixel);
    const other = [...this.fingers].find(([id]) => id !== event.pointerId)?.[1];
    if (other) {
      camera.zoom((1 + gap(pixel, other)) / (1 + gap(before, other)), other);
      this.tell.moved(false);
      this.showCorners();
    } else if (this.held) {
      this.sketch = this.dragged(this.held, pixel);
    } else if (this.needsTwoPoints() && !this.isPinch) {
      this.sketch = this.shapeOf([camera.toWorld(this.pressed), camera.toWorld(pixel)]);
    } else {
      this.pan([pixel[0] - before[0], pixel[1] - before[1]]);
    }
  }

  /** @param {PointerEvent} event */
  release(event) {
    if (!this.fingers.delete(event.pointerId)) return;
    if (!this.hasMoved) this.click(pixelOf(event), toleranceOf(event));
    else if (this.sketch && this.held) this.tell.reshaped(this.held.shape, this.sketch);
    else if (this.sketch && this.needsTwoPoints() && !this.isPinch) this.tell.drawn(this.sketch);
    this.held = undefined;
  }

  needsTwoPoints() {
    return this.tool === "circle" || this.tool === "rect";
  }

  canFinish() {
    return this.corners.length >= (this.tool === "polygon" ? 3 : 2);
  }

  /**
   * @param {Point} pixel
   * @param {typeof MOUSE} tolerance
   */
  click(pixel, tolerance) {
    if (this.tool === "pan") return this.tell.picked(pixel, tolerance.object);
    // A click on the last corner is the second of a double click.
    const ends = [...this.corners.slice(-1), ...(this.tool === "polygon" ? this.corners.slice(0, 1) : [])];
    const isOnEnd = ends.some((end) => gap(this.camera.toScreen(end), pixel) < tolerance.corner);
    if (!isOnEnd) this.corners.push(this.camera.toWorld(pixel));
    if (this.canFinish() && (isOnEnd || this.needsTwoPoints())) this.finish();
    else this.showCorners();
  }

  finish() {
    [this.sketch, this.corners] = [this.shapeOf(this.corners), []];
    this.tell.drawn(this.sketch);
  }
}
