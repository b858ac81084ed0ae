// A read that may be slow, such as one of the history. It runs beside the scenes, and is repeated when it is out of date.

import { messageOf } from "./dom.js";

/** Late reports change the past, so an answer is renewed after this long even if nothing else calls for that. */
const LIFE_MS = 30000;
const RETRY_MS = 3000;

/** @template T */
export class Lookup {
  /** @type {T | null} */
  value = null;
  /** @type {string | null} Why the last try failed. */
  fault = null;
  subject = "null";
  version = "";
  /** @type {AbortController | null} */
  running = null;
  restsUntil = 0;
  expires = 0;

  /**
   * @param {(value: T | null) => void} ended It is given null if the read has failed.
   * @param {(took: number) => number} restAfter The pause after a read, which spares a busy server. Both are in ms.
   */
  constructor(ended, restAfter) {
    this.ended = ended;
    this.restAfter = restAfter;
  }

  /**
   * It may be called at any rate.
   * @param {unknown} subject When it changes, the old answer is dropped at once. Null asks for nothing.
   * @param {unknown} version When it changes, the old answer stays until the new one has come.
   * @param {(signal: AbortSignal) => Promise<T>} load
   */
  want(subject, version, load) {
    if (JSON.stringify(subject) !== this.subject) this.forget(JSON.stringify(subject));
    const now = performance.now();
    if (subject === null || this.running || now < this.restsUntil) return;
    if (JSON.stringify(version) === this.version && now < this.expires) return;
    this.version = JSON.stringify(version);
    this.run(load);
  }

  forget(nextSubject = "null") {
    this.running?.abort();
    [this.subject, this.value, this.fault, this.running] = [nextSubject, null, null, null];
    [this.restsUntil, this.expires] = [0, 0];
  }

  /** @param {(signal: AbortSignal) => Promise<T>} load */
  async run(load) {
    const [running, started] = [new AbortController(), performance.now()];
    let [value, fault] = /** @type {[T | null, string | null]} */ ([null, null]);
    this.running = running;
    try {
      value = await load(running.signal);
    } catch (error) {
      fault = messageOf(error);
    }
    if (this.running !== running) return;
    const now = performance.now();
    [this.running, this.value, this.fault] = [null, value ?? this.value, fault];
    this.restsUntil = now + Math.max(this.restAfter(now - started), fault === null ? 0 : RETRY_MS);
    this.expires = fault === null ? now + Math.max(LIFE_MS, gently(now - started)) : now;
    this.ended(value);
  }
}

/**
 * The pause after a read that nobody is waiting for.
 * @param {number} took
 */
export const gently = (took) => Math.max(2000, 10 * took);
