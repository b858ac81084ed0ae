// Finds objects and queries by the start of their ids.

import * as api from "./api.js";
import { input, onSubmit, part, setText, toast } from "./dom.js";
import { showRows } from "./lists.js";

const TYPING_MS = 150;
/** So many objects, and as many queries, are listed at first, and then when the user asks for more. */
const [FEW, MANY] = [6, 100];

/**
 * The server compares ids exactly, so the other likely spellings are tried if the plain one finds nothing.
 * @param {string} typed
 * @param {number} limit
 */
async function idsLike(typed, limit) {
  const plain = typed.trim();
  const found = await api.idsFrom(plain, limit);
  /** @param {typeof found} ids */
  const hasSome = ({ objects, queries }) => objects.length + queries.length > 0;
  if (hasSome(found)) return found;
  const capitalised = plain.toLowerCase().replace(/(^|\s)\S/g, (start) => start.toUpperCase());
  const others = [...new Set([plain, typed, plain.toLowerCase(), capitalised, plain.toUpperCase()])].slice(1);
  return (await Promise.all(others.map((prefix) => api.idsFrom(prefix, limit)))).find(hasSome) ?? found;
}

/**
 * @param {import("./world.js").Chooser} choose
 * @param {import("./timeline.js").Timeline} timeline
 */
export function startFinder(choose, timeline) {
  /** @type {number | undefined} */
  let timer;

  /**
   * @param {import("./lists.js").Row[]} rows
   * @param {string} note
   */
  function show(rows, note) {
    showRows("found", rows);
    setText(part("found-note"), note);
  }

  /**
   * @param {string} id
   * @param {"object" | "zone"} kind
   * @param {string} note
   */
  function rowOf(id, kind, note) {
    const act = () => {
      input("find").value = "";
      show([], "");
      choose[kind](id, "near");
    };
    return { key: `${kind} ${id}`, name: id, note, act };
  }

  /**
   * Gives the best match.
   * @param {number} limit
   */
  async function search(limit) {
    const [typed, plain] = [input("find").value, input("find").value.trim()];
    if (plain === "") return void show([], "");
    const { objects, queries, hasMore } = await idsLike(typed, limit);
    if (typed !== input("find").value) return;
    const rows = [
      ...objects.map((id) => rowOf(id, "object", "object")),
      ...queries.map((id) => rowOf(id, "zone", "query")),
    ];
    rows.sort((a, b) => Number(b.name === plain) - Number(a.name === plain));
    if (rows.length === 0) {
      // An object that has expired or was removed still has a track.
      show(timeline.hasHistory ? [rowOf(plain, "object", "look for its past")] : [], "No id begins so.");
    } else if (hasMore && limit < MANY) {
      show([...rows, { name: "There are more. Show them", note: "", act: () => search(MANY).catch(toast) }], "");
    } else {
      show(rows, hasMore ? "There are still more. Type more of the id." : "");
    }
    return rows.at(0);
  }

  input("find").oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(() => search(FEW).catch(toast), TYPING_MS);
  };
  input("find").onkeydown = (event) => {
    if (event.key !== "ArrowDown") return;
    event.preventDefault();
    part("found").querySelector("button")?.focus();
  };
  onSubmit("find-form", async () => {
    clearTimeout(timer);
    (await search(FEW))?.act();
  });
}
