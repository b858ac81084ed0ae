// The lists beside the map: the gauge and the queries in view.

import { find, make, part, setText } from "./dom.js";
import { row, setChildren } from "./lists.js";
import { describe, figure } from "./text.js";

/**
 * @typedef {import("./api.js").Scene} Scene
 * @typedef {import("./world.js").World} World
 */

/** Rates are averaged over this many seconds, since many fleets report in bursts. */
const WINDOW = 3;

export class Panel {
  /** @type {{at: number, reports: number, seq: number}[]} */
  samples = [];
  /** @type {number[]} */
  rates = [];
  /** @type {Map<string, HTMLElement>} */
  rows = new Map();

  /**
   * @param {import("./world.js").Chooser} choose
   * @param {(id: string, tag: string) => void} remove
   */
  constructor(choose, remove) {
    this.choose = choose;
    this.remove = remove;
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
      setText(item.querySelector(".note"), answer.is_active ? describe(query) : "not active");
      setText(item.querySelector(".size"), answer.size === null ? "?" : figure(answer.size));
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
    button.tabIndex = -1;
    const item = row(() => this.choose.zone(id, "near"), swatch, name, make("span", "note"), make("span", "size"));
    item.append(button);
    return item;
  }
}
