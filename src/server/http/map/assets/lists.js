// Lists whose rows are buttons. Each list is one stop for Tab, and the arrow keys move within it.

import { make, part, setText } from "./dom.js";

/** @typedef {{name: string, note: string, act: () => void, key?: string, isFaint?: boolean}} Row */

/**
 * @param {() => void} act
 * @param {(string | Node)[]} children
 */
export function row(act, ...children) {
  const button = Object.assign(make("button", "row", ...children), { type: "button", onclick: act, tabIndex: -1 });
  return make("li", "", button);
}

/**
 * Rows whose keys stay are kept, so that neither a click nor the focus loses its button. The usual key is the name.
 * @param {string} id
 * @param {Row[]} rows
 */
export function showRows(id, rows) {
  const list = part(id);
  const old = new Map([...list.children].map((item) => [item.getAttribute("data-key"), item]));
  const items = rows.map(({ name, note, act, key = name, isFaint = false }) => {
    const item = old.get(key) ?? row(act, make("span", "name"), make("span", "note"));
    old.delete(key);
    item.setAttribute("data-key", key);
    item.classList.toggle("faint", isFaint);
    Object.assign(item.querySelector("button") ?? {}, { onclick: act });
    setText(item.querySelector(".name"), name);
    setText(item.querySelector(".note"), note);
    return item;
  });
  setChildren(list, items);
}

/**
 * Unlike `replaceChildren`, it leaves alone those that are in their place already.
 * @param {Element} list
 * @param {Element[]} items
 */
export function setChildren(list, items) {
  const kept = new Set(items);
  for (const child of [...list.children]) if (!kept.has(child)) child.remove();
  for (const [index, item] of items.entries()) {
    if (list.children[index] !== item) list.insertBefore(item, list.children[index] ?? null);
  }
  markTabStop(list);
}

/**
 * It is the button that has the focus, or else the first.
 * @param {Element} list
 */
export function markTabStop(list) {
  const [old, stop] = [
    list.querySelector("[tabindex='0']"),
    list.querySelector(":focus") ?? list.querySelector(".row"),
  ];
  if (old === stop) return;
  old?.setAttribute("tabindex", "-1");
  stop?.setAttribute("tabindex", "0");
}

/** @param {KeyboardEvent} event */
export function moveInList(event) {
  const button = event.target instanceof HTMLButtonElement ? event.target : null;
  const [item, list] = [button?.closest("li"), button?.closest("ul, ol")];
  if (!button || !item || !list) return;
  const rows = [...list.querySelectorAll(".row")];
  const place = rows.findIndex((each) => item.contains(each));
  const next = {
    ArrowUp: rows[place - 1],
    ArrowDown: rows[place + 1],
    Home: rows[0],
    End: rows.at(-1),
    ArrowLeft: button.previousElementSibling,
    ArrowRight: button.nextElementSibling,
  }[event.key];
  if (!(next instanceof HTMLElement)) return;
  event.preventDefault();
  next.focus();
  markTabStop(list);
}
