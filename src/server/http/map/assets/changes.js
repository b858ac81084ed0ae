// Every change that the page makes to the server's queries, and how each is undone.

import * as api from "./api.js";
import { find, input, onSubmit, part, toast } from "./dom.js";
import { featuresOf } from "./geojson.js";

/** @typedef {import("./api.js").Query} Query */

const KEPT_CHANGES = 50;

/** @type {{what: string, before: [string, Query | null][]}[]} */
const done = [];

function showUndo() {
  const button = find("undo", HTMLButtonElement);
  [button.disabled, button.title] = [done.length === 0, `Undo ${done.at(-1)?.what ?? ""}`];
}

/**
 * Each step must succeed before the next is sent, so that a refused query never costs the one that it was to replace.
 * @param {[string, Query | null][]} steps A null deletes.
 */
async function apply(steps) {
  for (const [id, query] of steps) await (query ? api.register(id, query) : api.cancel(id));
}

/**
 * @param {string} what
 * @param {[string, Query | null][]} steps
 */
async function change(what, steps) {
  /** @type {[string, Query | null][]} */
  const before = [];
  for (const [id] of steps) before.unshift([id, (await api.zone(id))?.query ?? null]);
  await apply(steps);
  done.push({ what, before });
  if (done.length > KEPT_CHANGES) done.shift();
  showUndo();
}

export async function undo() {
  const last = done.at(-1);
  if (!last) return;
  await apply(last.before);
  done.pop();
  showUndo();
  toast(`Undid ${last.what}`);
}

/** @param {string} id */
export async function remove(id) {
  await change(`deleting ${id}`, [[id, null]]);
  toast(`Deleted ${id}. Undo brings it back.`);
}

/**
 * @param {string | null} oldId Null for a new query.
 * @param {string} id
 * @param {Query} query
 */
export async function save(oldId, id, query) {
  if (id === oldId) return change(`editing ${id}`, [[id, query]]);
  if (await api.zone(id)) throw new Error("A query has this name already.");
  if (oldId === null) return change(`adding ${id}`, [[id, query]]);
  return change(`renaming ${oldId}`, [
    [id, query],
    [oldId, null],
  ]);
}

/**
 * Asks for a new query's name, and for a corridor its width. It resolves once the dialog has closed.
 * @param {Query} query
 * @param {string} suggestion
 * @returns {Promise<void>}
 */
export function addNamed(query, suggestion) {
  const [dialog, isCorridor] = [find("naming", HTMLDialogElement), query.geometry?.type === "LineString"];
  [input("name").value, part("name-fault").textContent] = [suggestion, ""];
  [part("width-label").hidden, input("width").value] = [!isCorridor, `${query.radius ?? ""}`];
  part("name-cancel").onclick = () => dialog.close();
  onSubmit("name-form", async () => {
    try {
      await save(null, input("name").value, isCorridor ? { ...query, radius: input("width").valueAsNumber } : query);
      dialog.close();
    } catch (fault) {
      part("name-fault").textContent = fault instanceof Error ? fault.message : `${fault}`;
    }
  });
  dialog.showModal();
  input("name").select();
  return new Promise((resolve) => (dialog.onclose = () => resolve()));
}

/**
 * @param {string} question
 * @returns {Promise<boolean>}
 */
function ask(question) {
  const dialog = find("asking", HTMLDialogElement);
  [part("question").textContent, dialog.returnValue] = [question, ""];
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

/**
 * Gives the box around the zones that were added.
 * @param {File} file
 */
export async function importFile(file) {
  try {
    const reply = await api.upload(file, false).catch(async (fault) => {
      if (fault.cause !== 412) throw fault;
      return (await ask(`${file.name}: ${fault.message}. That cannot be undone.`)) ? api.upload(file, true) : null;
    });
    if (!reply) return null;
    const { registered, bbox, warnings } = reply;
    toast([`${file.name}: added ${registered} ${registered === 1 ? "query" : "queries"}`, ...warnings].join("\n"));
    return bbox;
  } catch (fault) {
    toast(new Error(`${file.name}: ${fault instanceof Error ? fault.message : fault}`));
    return null;
  }
}

export async function exportZones() {
  const queries = await api.allQueries();
  const features = queries.map(featuresOf);
  const file = new Blob([JSON.stringify({ type: "FeatureCollection", features: features.flat() })]);
  const link = Object.assign(document.createElement("a"), {
    href: URL.createObjectURL(file),
    download: "zones.geojson",
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  const others = features.filter((ofQuery) => ofQuery.length === 0).length;
  const leftOut = others > 0 ? ` Queries with no fixed shape were left out: ${others}.` : "";
  toast(`Exported ${queries.length - others} zones.${leftOut}`);
}
