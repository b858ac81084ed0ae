// Runs this tab's changes one at a time, remembers what each replaced, and undoes them.

import * as api from "./api.js";
import { ask, find, toast } from "./dom.js";
import { isSame } from "./json.js";

/**
 * @typedef {import("./api.js").Query} Query
 * @typedef {import("./api.js").Version} Version
 * @typedef {{id: string, before: Query | null, tag: string | null}} Step The tag is of what the step left.
 * @typedef {(id: string, query: Query | null, over: Version | null) => Promise<string | null>} Write
 */

const KEPT_CHANGES = 50;
const MOST_TRIES = 5;

/** @type {{what: string, steps: Step[]}[]} */
const done = [];
/** @type {Promise<unknown>} */
let queue = Promise.resolve();
let waiting = 0;
let failures = 0;
let settledAt = 0;

export const isBusy = () => waiting > 0;

/**
 * Whether an answer to a request that was sent at this time has all of this tab's changes in it.
 * @param {number} time
 */
export const isSettledSince = (time) => waiting === 0 && settledAt <= time;

/**
 * Whether the last change that this tab made to a query gave it this tag.
 * @param {string} id
 * @param {string} tag
 */
export const isOwn = (id, tag) =>
  done
    .flatMap(({ steps }) => steps)
    .filter((step) => step.id === id)
    .at(-1)?.tag === tag;

/**
 * Waits for all that was asked for earlier, so that a slow link cannot change the order.
 * @template T
 * @param {() => Promise<T>} work
 */
export async function inTurn(work) {
  const result = queue.then(work);
  queue = result.catch(() => failures++);
  waiting++;
  try {
    return await result;
  } finally {
    waiting--;
    settledAt = performance.now();
    const button = find("undo", HTMLButtonElement);
    [button.disabled, button.title] = [done.length === 0, `Undo ${done.at(-1)?.what ?? ""}`];
  }
}

/**
 * Starts again if someone else has written between the reading and the writing of `attempt`.
 * @template T
 * @param {() => Promise<T>} attempt
 */
export async function retrying(attempt) {
  for (let tries = 1; ; tries++) {
    try {
      return await attempt();
    } catch (fault) {
      if (api.statusOf(fault) !== 412 || tries === MOST_TRIES) throw fault;
    }
  }
}

/**
 * All that `work` writes is undone together, even if it fails half way.
 * @template T
 * @param {string} what
 * @param {(write: Write) => Promise<T>} work
 */
export function change(what, work) {
  /** @type {Step[]} */
  const steps = [];
  /** @type {Write} */
  async function write(id, query, over) {
    const before = over?.query ?? null;
    try {
      const tag = await api.replace(id, query, over?.tag ?? null);
      steps.push({ id, before, tag });
      return tag;
    } catch (fault) {
      // A delete may have happened although its answer was lost, and this is then the only copy.
      if (!query && (api.statusOf(fault) ?? 500) >= 500) steps.push({ id, before, tag: null });
      throw fault;
    }
  }
  return inTurn(() =>
    work(write).finally(() => {
      if (steps.length > 0) done.push({ what, steps });
      if (done.length > KEPT_CHANGES) done.shift();
    }),
  );
}

/**
 * Gives false if the user would rather keep what has been changed elsewhere.
 * @param {string} what
 * @param {Step[]} steps
 */
async function takeBack(what, steps) {
  const found = await Promise.all(steps.map(async (step) => ({ ...step, now: await api.zone(step.id) })));
  const due = found.filter(({ before, now }) => !isSame(before, now?.query ?? null));
  const changed = due.filter(({ tag, now }) => tag !== (now?.tag ?? null)).map(({ id }) => id);
  const question = `${changed.join(" and ")} changed elsewhere since. If you undo ${what}, that is lost.`;
  if (changed.length > 0 && !(await ask(question, "Undo"))) return false;
  // A renamed query gets its old name back before it loses the new one.
  for (const { id, before, now } of due.reverse()) await api.replace(id, before, now?.tag ?? null);
  return true;
}

export function undo() {
  const failuresBefore = failures;
  return inTurn(async () => {
    const last = done.at(-1);
    // If what it waited for has failed, the last change is not the one that the user meant.
    if (!last || failures > failuresBefore) return;
    const isUndone = await retrying(() => takeBack(last.what, last.steps));
    done.pop();
    if (isUndone) return toast(`Undid ${last.what}`);
    // It goes to the far end, where it is not lost and does not stand in the way of earlier changes.
    done.unshift(last);
    throw new Error(`Did not undo ${last.what}.`);
  });
}
