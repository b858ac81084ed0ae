// Every change that the page makes to the server's queries. None replaces what the user has not seen without asking.

import * as api from "./api.js";
import { ask, download, find, input, messageOf, onSubmit, part, toast } from "./dom.js";
import { formatFilter } from "./filter.js";
import { featuresOf } from "./geojson.js";
import { change, inTurn, isOwn, retrying } from "./history.js";
import { isSame, toJson } from "./json.js";
import { formatSchedule } from "./schedule.js";

/**
 * @typedef {import("./api.js").Query} Query
 * @typedef {import("./history.js").Write} Write
 */

/**
 * Spaces at its ends are dropped, since nobody could see them.
 * @param {string} typed
 */
export function nameFrom(typed) {
  if (!/[^\s\p{C}\p{Default_Ignorable_Code_Point}]/u.test(typed)) throw new Error("A name needs more than spaces.");
  return typed.trim();
}

/**
 * @param {Write} write
 * @param {string} id
 * @param {Query} query
 */
const create = (write, id, query) =>
  write(id, query, null).catch((fault) => {
    throw api.statusOf(fault) === 412 ? new Error("A query has this name already.") : fault;
  });

/**
 * Gives false if the query had gone already.
 * @param {Write} write
 * @param {string} id
 * @param {string | null} seenTag
 */
const erase = (write, id, seenTag) =>
  retrying(async () => {
    const now = await api.zone(id);
    if (!now) return false;
    const isKnown = now.tag === seenTag || isOwn(id, now.tag);
    if (!isKnown && !(await ask(`${id} has just changed elsewhere. Delete it all the same?`, "Delete")))
      throw new Error(`Did not delete ${id}.`);
    await write(id, null, now);
    return true;
  });

/**
 * @param {string} id
 * @param {string | null} seenTag Of the query as the page shows it.
 */
export async function remove(id, seenTag) {
  const wasThere = await change(`deleting ${id}`, (write) => erase(write, id, seenTag));
  toast(wasThere ? `Deleted ${id}. Undo brings it back.` : `${id} had been deleted already.`);
}

/**
 * What a patch would overwrite of the changes that were made elsewhere, in words.
 * @param {Query} seen
 * @param {Query} now
 * @param {Query} patch
 */
function clashes(seen, now, patch) {
  const keys = /** @type {(keyof Query)[]} */ (Object.keys(patch));
  const lost = keys.filter((key) => !isSame(now[key], seen[key]) && !isSame(now[key], patch[key]));
  const words = lost.map((key) => {
    if (key === "where") return `its filter is now ${formatFilter(now.where) || "empty"}`;
    if (key === "schedule") return `its schedule is now ${formatSchedule(now.schedule) || "empty"}`;
    const isPlain = key === "radius" || key === "dwell" || key === "margin" || key === "timezone";
    return isPlain ? `its ${key} is now ${now[key] ?? "empty"}` : "it has another shape or place";
  });
  return [...new Set(words)].join(", and ");
}

/**
 * Changes some keys of a query, and leaves the others as the server has them by now.
 * @param {string} id
 * @param {Query} seen What the user saw when making the patch.
 * @param {Query} patch A key whose value is undefined is taken away.
 * @param {string} name
 */
export const edit = (id, seen, patch, name = id) =>
  change(`${name === id ? "editing" : "renaming"} ${id}`, (write) =>
    retrying(async () => {
      const now = await api.zone(id);
      const lost = now && clashes(seen, now.query, patch);
      const isAgreed = now
        ? !lost || (await ask(`${id} has changed elsewhere: ${lost}. Replace that with yours?`, "Replace"))
        : await ask(`${id} is no longer on the server. Add it again with your changes?`, "Add");
      if (!isAgreed) throw new Error(`Did not change ${id}.`);
      const query = { ...(now?.query ?? seen), ...patch };
      if (name === id) return { query, tag: await write(id, query, now) };
      // The new name is taken first, so that a refusal never costs the query.
      const tag = await create(write, name, query);
      try {
        if (now) await erase(write, id, now.tag);
      } catch (fault) {
        throw new Error(`${name} was added beside ${id}. ${messageOf(fault)}`);
      }
      return { query, tag };
    }),
  );

/**
 * Asks for a new query's name, and for a corridor its width. It resolves once the dialog has closed.
 * @param {Query} query
 * @param {string} suggestion
 * @returns {Promise<void>}
 */
export function addNamed(query, suggestion) {
  const [dialog, isCorridor] = [find("naming", HTMLDialogElement), query.geometry?.type === "LineString"];
  const button = find("name-save", HTMLButtonElement);
  // By the time that a slow answer comes, the dialog may be open for another query.
  let isClosed = false;
  [input("name").value, part("name-fault").textContent, button.disabled] = [suggestion, "", false];
  [part("width-label").hidden, input("width").value] = [!isCorridor, `${query.radius ?? ""}`];
  part("name-cancel").onclick = () => dialog.close();
  onSubmit("name-form", async () => {
    const whole = isCorridor ? { ...query, radius: input("width").valueAsNumber } : query;
    button.disabled = true;
    try {
      const id = nameFrom(input("name").value);
      await change(`adding ${id}`, (write) => create(write, id, whole));
      if (!isClosed) dialog.close();
    } catch (fault) {
      if (isClosed) throw fault;
      [part("name-fault").textContent, button.disabled] = [messageOf(fault), false];
    }
  });
  dialog.showModal();
  input("name").select();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      isClosed = true;
      resolve();
    };
  });
}

/** @param {File} file */
const uploadAsking = (file) =>
  api.upload(file, false).catch(async (fault) => {
    if (api.statusOf(fault) !== 412) throw fault;
    const isAgreed = await ask(`${file.name}: ${fault.message}. That cannot be undone.`, "Replace");
    return isAgreed ? api.upload(file, true) : null;
  });

/**
 * Gives the box around the zones that were added.
 * @param {File} file
 */
export async function importFile(file) {
  try {
    const reply = await inTurn(() => uploadAsking(file));
    if (!reply) return null;
    const { registered, bbox, warnings } = reply;
    toast([`${file.name}: added ${registered} ${registered === 1 ? "query" : "queries"}`, ...warnings].join("\n"));
    return bbox;
  } catch (fault) {
    toast(new Error(`${file.name}: ${messageOf(fault)}`));
    return null;
  }
}

export async function exportZones() {
  const queries = await api.allQueries();
  const features = queries.map(featuresOf);
  download(new Blob([toJson({ type: "FeatureCollection", features: features.flat() })]), "zones.geojson");
  const others = features.filter((ofQuery) => ofQuery.length === 0).length;
  const leftOut = others > 0 ? ` Queries with no fixed shape were left out: ${others}.` : "";
  toast(`Exported ${queries.length - others} zones.${leftOut}`);
}
