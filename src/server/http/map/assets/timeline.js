// Which time the page shows: the present or a moment of the past, and the span that tracks and visits cover.

import { find, input, onSubmit, part } from "./dom.js";
import { isDate, timeText } from "./text.js";

/** @typedef {[number, number]} Span Its first and last moment, in seconds. */

const SLIDER_STEPS = 900;
/** However slow the server is, one frame of a replay follows the last by no more than this many seconds at its speed. */
const LONGEST_FRAME = 2;

/** The controls that pick the span. The time bar and each card have one. */
const pickers = () => /** @type {NodeListOf<HTMLSelectElement>} */ (document.querySelectorAll("select.span"));

/**
 * @param {HTMLInputElement} field
 * @param {number} t
 * @param {boolean} asDate
 */
function writeTime(field, t, asDate) {
  [field.type, field.step] = asDate ? ["datetime-local", "60"] : ["number", "any"];
  const local = t - (asDate ? 60 * new Date(t * 1000).getTimezoneOffset() : 0);
  field.value = asDate ? new Date(local * 1000).toISOString().slice(0, 16) : `${t}`;
}

/** @param {HTMLInputElement} field */
const readTime = (field) => (field.type === "number" ? field.valueAsNumber : new Date(field.value).getTime() / 1000);

export class Timeline {
  hasHistory = false;
  /** The server's clock. */
  now = 0;
  /** @type {number | null} It is null while the view is live. */
  moment = null;
  /** The seconds of a span that ends in the present. */
  length = 3600;
  /** @type {Span | null} A span that the user has given by its ends. */
  given = null;
  /** @type {Span | null} The span stands still during a replay, so that the slider does. */
  frozen = null;
  /** @type {number | null} When the replay last went on, if it is playing. */
  playedAt = null;

  /** @param {() => void} changed */
  constructor(changed) {
    this.changed = changed;
    for (const picker of pickers()) {
      picker.append(find("spans", HTMLTemplateElement).content.cloneNode(true));
      picker.onchange = () => (picker.value === "other" ? this.askForSpan() : this.setLength(Number(picker.value)));
    }
    input("slider").max = `${SLIDER_STEPS}`;
    input("slider").oninput = () => this.slide(input("slider").valueAsNumber / SLIDER_STEPS);
    part("play").onclick = () => this.togglePlay();
    part("go-live").onclick = () => this.goTo(null);
    part("span-cancel").onclick = () => find("spanning", HTMLDialogElement).close();
    onSubmit("span-form", () => this.takeSpan());
    this.show();
  }

  /** @param {boolean} hasHistory */
  configure(hasHistory) {
    this.hasHistory = hasHistory;
    document.body.classList.toggle("no-history", !hasHistory);
    if (!hasHistory && this.moment !== null) this.goTo(null);
  }

  /** @returns {Span} */
  span() {
    const start = this.now - this.length;
    // A simulation begins at zero.
    return this.given ?? this.frozen ?? [this.now > 0 ? Math.max(start, 0) : start, this.now];
  }

  /** What the user has picked. It stays the same while the present moves on. */
  choice() {
    return this.given ?? this.length;
  }

  /** @param {number | null} moment */
  goTo(moment) {
    if (moment === null) [this.given, this.frozen, this.playedAt] = [null, null, null];
    else this.frozen ??= this.span();
    this.moment = moment;
    this.show();
    this.changed();
  }

  /** @param {number | null} moment */
  pauseAt(moment) {
    this.playedAt = null;
    this.goTo(moment);
  }

  /** @param {number} share */
  slide(share) {
    const [from, until] = this.span();
    if (share === 1) return this.pauseAt(this.given ? until : null);
    const moment = from + share * (until - from);
    this.pauseAt(until - from >= SLIDER_STEPS ? Math.ceil(moment) : moment);
  }

  /** @param {number} length */
  setLength(length) {
    [this.length, this.given, this.frozen] = [length, null, null];
    this.goTo(this.moment === null ? null : Math.max(this.moment, this.span()[0]));
  }

  /** @param {Span} span */
  setSpan(span) {
    this.given = span;
    this.pauseAt(span[1]);
  }

  askForSpan() {
    const [from, until] = this.span();
    writeTime(input("span-from"), from, isDate(this.now));
    writeTime(input("span-until"), isDate(this.now) ? 60 * Math.ceil(until / 60) : until, isDate(this.now));
    part("span-fault").textContent = "";
    this.show();
    find("spanning", HTMLDialogElement).showModal();
  }

  takeSpan() {
    const [from, until] = [readTime(input("span-from")), readTime(input("span-until"))];
    if (!(from < until)) {
      part("span-fault").textContent = "From must be earlier than Until.";
    } else if (from >= this.now) {
      part("span-fault").textContent = `From must be before the server's clock, which is at ${timeText(this.now)}.`;
    } else {
      find("spanning", HTMLDialogElement).close();
      this.setSpan([from, Math.min(until, this.now)]);
    }
  }

  togglePlay() {
    const [from, until] = this.span();
    this.playedAt = this.playedAt === null ? performance.now() : null;
    this.goTo(this.moment === null || this.moment >= until ? from : this.moment);
  }

  /**
   * Takes a playing replay on. It waits for the frame before, so that a slow link makes it slow and not blind.
   * @param {number | null} shown The moment that is on the screen.
   */
  advance(shown) {
    if (this.playedAt === null || this.moment === null || shown !== this.moment) return;
    const seconds = Math.min((performance.now() - this.playedAt) / 1000, LONGEST_FRAME);
    const next = this.moment + seconds * Number(find("speed", HTMLSelectElement).value);
    if (next >= this.span()[1]) return this.slide(1);
    [this.moment, this.playedAt] = [next, performance.now()];
    this.show();
  }

  show() {
    const [[from, until], slider] = [this.span(), input("slider")];
    for (const picker of pickers()) picker.value = this.given ? "given" : `${this.length}`;
    slider.valueAsNumber = SLIDER_STEPS * (this.moment === null ? 1 : (this.moment - from) / (until - from) || 0);
    slider.ariaValueText = this.moment === null ? "live" : timeText(this.moment);
    part("play").ariaPressed = `${this.playedAt !== null}`;
  }
}
