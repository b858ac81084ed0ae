// What stands beside the map: the gauge, the queries, the events, and the card of the selected object.

import { find, make, part } from "./dom.js";

/**
 * @typedef {import("./api.js").Scene} Scene
 * @typedef {import("./world.js").World} World
 */

const KEPT_EVENTS = 100;
/** Rates are averaged over this many seconds, since many fleets report in bursts. */
const WINDOW = 3;

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} value */
const figure = (value) => compact.format(value < 10 ? Math.round(value * 10) / 10 : Math.round(value));

/** @param {number} t Small times are a simulation's, and no date. */
const clock = (t) => (t < 1e8 ? `${Math.round(t * 10) / 10} s` : new Date(t * 1000).toLocaleTimeString("en-GB"));

/** @param {import("./api.js").Query} query */
function describe({ rect, center, geometry, follow, each, k }) {
  if (geometry?.type.endsWith("LineString")) return "corridor";
  if (k) return `${k} nearest`;
  return follow ? "follow" : each ? "each" : rect ? "rectangle" : center ? "circle" : "polygon";
}

export class Panel {
  /** @type {{at: number, reports: number, seq: number}[]} */
  samples = [];
  /** @type {number[]} */
  rates = [];
  listed = "";

  /** @param {(id: string) => void} remove */
  constructor(remove) {
    this.remove = remove;
  }

  /**
   * @param {Scene} scene
   * @param {World} world
   */
  update(scene, world) {
    this.gauge(scene);
    this.list(scene, world);
    scene.events.forEach(tell);
    card(scene, world);
  }

  /** @param {Scene} scene */
  gauge({ reports, seq, objects, object_count }) {
    const [at, last] = [performance.now() / 1000, this.samples.at(-1)];
    part("object-count").textContent = figure(object_count);
    part("object-note").textContent =
      objects.length < object_count ? `objects, ${figure(objects.length)} shown` : "objects";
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
   * Rows are made anew only when the queries change, so that a click does not lose its button.
   * @param {Scene} scene
   * @param {World} world
   */
  list(scene, { queries }) {
    const [list, listed] = [part("queries"), JSON.stringify(queries.map(({ id, query }) => [id, describe(query)]))];
    if (listed !== this.listed) list.replaceChildren(...queries.map((standing) => this.row(standing)));
    this.listed = listed;
    list.querySelectorAll(".size").forEach((size, index) => (size.textContent = figure(queries[index].answer.size)));
    part("query-note").textContent =
      queries.length < scene.query_count ? `${queries.length} of ${figure(scene.query_count)} shown` : "";
  }

  /** @param {import("./world.js").Standing} standing */
  row({ id, query, colour }) {
    const [swatch, name, button] = [make("span", "swatch"), make("span", "name", id), make("button", "quiet", "×")];
    [swatch.style.background, name.title, button.title, button.ariaLabel] = [colour, id, "Delete", `Delete ${id}`];
    button.onclick = () => this.remove(id);
    return make("li", "", swatch, name, make("span", "note", describe(query)), make("span", "size"), button);
  }
}

/** @param {import("./api.js").Happening} happening */
function tell({ t, event, query, focal, object, objects, reason }) {
  const [feed, who] = [part("events"), object ?? (objects?.join(", ") || "nobody")];
  const where = [query, focal && `of ${focal}`, reason && `(${reason})`].filter(Boolean).join(" ");
  const text = make("span", "name", who, " ", make("span", "note", where));
  text.title = `${who}: ${where}`;
  feed.prepend(
    make("li", "", make("time", "", t === undefined ? "" : clock(t)), make("span", `kind ${event}`, event), text),
  );
  feed.children[KEPT_EVENTS]?.remove();
}

/**
 * @param {Scene} scene
 * @param {World} world
 */
function card({ selected }, world) {
  const object = world.selected === null ? undefined : world.byId.get(world.selected);
  part("card").hidden = !(selected && object);
  if (!selected || !object) return;
  const facts = [
    ["position", object.to.map((value) => Number(value.toFixed(5))).join(", ")],
    ...Object.entries(selected.attrs),
  ];
  if (selected.t !== null) facts.push(["reported", clock(selected.t)]);
  part("card-id").textContent = object.id;
  part("card-facts").replaceChildren(
    ...facts.flatMap(([name, value]) => [make("dt", "", `${name}`), make("dd", "", `${value}`)]),
  );
}
