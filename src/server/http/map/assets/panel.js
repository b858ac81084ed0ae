// The lists beside the map: the gauge, the queries in view, and the latest events.

import { find, make, part, row, setChildren } from "./dom.js";
import { clock, describe, figure } from "./text.js";

/**
 * @typedef {import("./api.js").Scene} Scene
 * @typedef {import("./world.js").World} World
 */

const KEPT_EVENTS = 100;
/** Rates are averaged over this many seconds, since many fleets report in bursts. */
const WINDOW = 3;

export class Panel {
  /** @type {{at: number, reports: number, seq: number}[]} */
  samples = [];
  /** @type {number[]} */
  rates = [];
  /** @type {Map<string, HTMLElement>} */
  rows = new Map();
  /** @type {import("./api.js").Happening[]} */
  waiting = [];

  /**
   * @param {import("./cards.js").Chooser} choose
   * @param {(id: string, tag: string) => void} remove
   */
  constructor(choose, remove) {
    this.choose = choose;
    this.remove = remove;
  }

  /**
   * @param {Scene} scene
   * @param {World} world
   */
  update(scene, world) {
    this.gauge(scene);
    this.list(scene, world);
    this.feed(scene);
  }

  /** @param {Scene} scene */
  gauge({ reports, seq, in_view, object_count }) {
    const [at, last] = [performance.now() / 1000, this.samples.at(-1)];
    part("object-count").textContent = figure(object_count);
    part("object-note").textContent = in_view < object_count ? `objects, ${figure(in_view)} shown` : "objects";
    if (last && at - last.at < 1) return;
    // The counts start again with the server.
    const earlier = last && (reports < last.reports || seq < last.seq) ? [] : this.samples.slice(-WINDOW);
    this.samples = [...earlier, { at, reports, seq }];
    if (earlier.length === 0) return;
    const rate = (reports - earlier[0].reports) / (at - earlier[0].at);
    part("report-rate").textContent = figure(rate);
    part("event-rate").textContent = figure((seq - earlier[0].seq) / (at - earlier[0].at));
    this.rates = [...this.rates.slice(-62), rate];
    const [top, start] = [Math.max(...this.rates, 1) * 1.3, 62 - this.rates.length];
    const line = this.rates.map((each, index) => `L${start + index} ${20 - (20 * each) / top}`).join("");
    find("spark", SVGPathElement).setAttribute("d", `M${start} 21${line}V21`);
  }

  /**
   * The server sends at most 300 queries, so the list costs the same however many there are.
   * @param {Scene} scene
   * @param {World} world
   */
  list(scene, { queries, zoneId }) {
    const rows = new Map();
    for (const { id, query, tag, colour, answer } of queries) {
      const item = this.rows.get(id) ?? this.queryRow(id, colour);
      for (const [selector, text] of [
        [".note", describe(query)],
        [".size", figure(answer.size)],
      ]) {
        const cell = item.querySelector(selector);
        if (cell && cell.textContent !== text) cell.textContent = text;
      }
      item.firstElementChild?.setAttribute("aria-current", `${id === zoneId}`);
      Object.assign(item.lastElementChild ?? {}, { onclick: () => this.remove(id, tag) });
      rows.set(id, item);
    }
    this.rows = rows;
    setChildren(part("queries"), [...rows.values()]);
    part("query-note").textContent =
      queries.length < scene.query_count ? `${queries.length} of ${figure(scene.query_count)} shown` : "";
  }

  /**
   * @param {string} id
   * @param {string} colour
   */
  queryRow(id, colour) {
    const [swatch, name] = [make("span", "swatch"), make("span", "name", id)];
    const button = make("button", "writes quiet", "×");
    [swatch.style.background, name.title, button.title, button.ariaLabel] = [colour, id, "Delete", `Delete ${id}`];
    const item = row(() => this.choose.zone(id, true), swatch, name, make("span", "note"), make("span", "size"));
    item.append(button);
    return item;
  }

  /**
   * The list stands still while the user points at it or has the keyboard in it.
   * @param {Scene} scene
   */
  feed({ events }) {
    const feed = part("events");
    const isPointedAt = matchMedia("(hover: hover)").matches && feed.matches(":hover");
    const isHeld = feed.children.length > 0 && (isPointedAt || feed.querySelector(":focus-visible") !== null);
    this.waiting = [...this.waiting, ...events].slice(-KEPT_EVENTS);
    part("event-note").textContent = isHeld ? "paused" : "";
    if (isHeld) return;
    for (const happening of this.waiting.splice(0)) {
      feed.prepend(this.eventRow(happening));
      feed.children[KEPT_EVENTS]?.remove();
    }
  }

  /** @param {import("./api.js").Happening} happening */
  eventRow({ t, event, query, focal, object, objects, reason }) {
    const who = object ?? (objects?.join(", ") || "nobody");
    const where = [query, focal && `of ${focal}`, reason && `(${reason})`].filter(Boolean).join(" ");
    const text = make("span", "name", who, " ", make("span", "note", where));
    text.title = `${who}: ${where}`;
    const act = () => {
      this.choose.zone(query, object === undefined);
      if (object !== undefined) this.choose.object(object, true);
    };
    return row(act, make("time", "", t === undefined ? "" : clock(t)), make("span", `kind ${event}`, event), text);
  }
}
