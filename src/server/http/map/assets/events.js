// The list of the latest events. Wherever some are missing, it says so.

import { make, part, setText } from "./dom.js";
import { markTabStop, row } from "./lists.js";
import { timeText } from "./text.js";

/** @typedef {import("./api.js").Happening} Happening */

const KEPT_ROWS = 100;

export class EventList {
  /** @type {{stream: string, purges: number} | null} */
  source = null;
  /** The `seq` up to which the server has been asked. */
  seq = 0;
  /** The `seq` up to which the list has a row or a mark. */
  listed = 0;
  /** @type {Happening[]} */
  waiting = [];

  /** @param {import("./world.js").Chooser} choose */
  constructor(choose) {
    this.choose = choose;
  }

  /**
   * @param {import("./api.js").Scene} scene
   * @param {number} after What the scene was asked for.
   */
  update({ stream, purges, seq, events }, after) {
    const { source } = this;
    this.source = { stream, purges };
    // Another stream numbers its events from the start, and a purge has erased some of those that are listed.
    if (source && (source.stream !== stream || source.purges !== purges)) {
      [this.seq, this.listed, this.waiting] = [0, 0, []];
      part("events").replaceChildren();
      part("events-end").hidden = true;
      if (source.stream !== stream) this.add(make("li", "mark", "The server has begun a new stream of events."));
      if (after > 0) return;
    }
    this.seq = Math.max(this.seq, seq);
    this.waiting = [...this.waiting, ...events].slice(-KEPT_ROWS);
    this.flush();
  }

  /** The list stands still while the user points at it or has the keyboard in it. */
  flush() {
    const list = part("events");
    const isPointedAt = matchMedia("(hover: hover)").matches && list.matches(":hover");
    const isHeld = this.listed > 0 && (isPointedAt || list.querySelector(":focus-visible") !== null);
    setText(part("event-note"), isHeld ? "paused" : "");
    if (isHeld) return;
    for (const happening of this.waiting.splice(0)) {
      this.markGapUpTo(happening.seq - 1);
      this.add(this.rowOf(happening));
      this.listed = happening.seq;
    }
    this.markGapUpTo(this.seq);
    markTabStop(list);
  }

  /** @param {number} seq */
  markGapUpTo(seq) {
    const count = seq - this.listed;
    if (count <= 0) return;
    const text = count === 1 ? "1 event is not shown." : `${count.toLocaleString("en")} events are not shown.`;
    this.add(make("li", "mark", text));
    // In a flood each scene fills the list, so this mark is at its far end, where nobody sees it.
    if (this.listed > 0 && this.seq - seq >= KEPT_ROWS) setText(part("event-note"), "too many to list all");
    this.listed = seq;
  }

  /** @param {HTMLElement} item */
  add(item) {
    const list = part("events");
    list.prepend(item);
    if (list.children.length <= KEPT_ROWS + 1) return;
    list.lastElementChild?.remove();
    part("events-end").hidden = false;
  }

  /** @param {Happening} happening */
  rowOf({ t, event, query, focal, object, objects, reason }) {
    if (event === "erased") return make("li", "mark", "An event was erased with its object.");
    const who = object ?? (objects?.join(", ") || "nobody");
    const where = [query, focal && `of ${focal}`, reason && `(${reason})`].filter(Boolean).join(" ");
    const text = make("span", "name", who, " ", make("span", "note", where));
    const time = make("time", "", t === undefined ? "" : timeText(t, t));
    [text.title, time.title] = [`${who}: ${where}`, t === undefined ? "" : timeText(t)];
    const act = () => {
      this.choose.zone(query, object === undefined ? "near" : "stay");
      if (object !== undefined) this.choose.object(object, "there");
    };
    return row(act, time, make("span", `kind ${event}`, event), text);
  }
}
