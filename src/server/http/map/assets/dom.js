// Elements are only ever given text, so nothing that a sender chose can become markup.

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function find(id, type) {
  const element = document.getElementById(id);
  if (!(element instanceof type)) throw new Error(`the page has no ${id}`);
  return element;
}

/** @param {string} id */
export const part = (id) => find(id, HTMLElement);

/** @param {string} id */
export const input = (id) => find(id, HTMLInputElement);

/**
 * @param {string} tag
 * @param {string} className
 * @param {(string | Node)[]} children
 */
export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/**
 * @param {string} id
 * @param {() => unknown} act
 */
export function onSubmit(id, act) {
  part(id).onsubmit = (event) => {
    event.preventDefault();
    new Promise((resolve) => resolve(act())).catch(toast);
  };
}

/**
 * A list's row, which is a button so that the keyboard reaches it.
 * @param {() => void} act
 * @param {(string | Node)[]} children
 */
export function row(act, ...children) {
  const button = Object.assign(make("button", "row", ...children), { type: "button", onclick: act });
  return make("li", "", button);
}

/**
 * Rows whose names stay are kept, so that neither a click nor the focus loses its button.
 * @param {string} id
 * @param {{name: string, note: string, act: () => void}[]} rows
 */
export function showRows(id, rows) {
  const list = part(id);
  const old = new Map([...list.children].map((item) => [item.querySelector(".name")?.textContent, item]));
  const items = rows.map(({ name, note, act }) => {
    const item = old.get(name) ?? row(act, make("span", "name", name), make("span", "note"));
    old.delete(name);
    Object.assign(item.querySelector("button") ?? {}, { onclick: act });
    Object.assign(item.querySelector(".note") ?? {}, { textContent: note });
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
}

/**
 * @param {string} id
 * @param {[string, unknown][]} facts
 */
export function showFacts(id, facts) {
  const texts = facts.flat().map((value) => (typeof value === "object" ? JSON.stringify(value) : `${value}`));
  const list = part(id);
  if (list.children.length !== texts.length) {
    list.replaceChildren(...texts.map((_, index) => make(index % 2 === 0 ? "dt" : "dd", "")));
  }
  // Text that has not changed stays selected.
  for (const [index, text] of texts.entries()) {
    if (list.children[index].textContent !== text) list.children[index].textContent = text;
  }
}

/**
 * @param {string} question
 * @param {string} verb It labels the button that says yes.
 * @returns {Promise<boolean>}
 */
export function ask(question, verb) {
  const dialog = find("asking", HTMLDialogElement);
  [part("question").textContent, part("ask-yes").textContent, dialog.returnValue] = [question, verb, ""];
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

/** @param {unknown} news */
export const messageOf = (news) => (news instanceof Error ? news.message : String(news));

/** @type {number | undefined} */
let toastTimer;

/** @param {unknown} news An error stays longer. */
export function toast(news) {
  const [box, isFault] = [part("toast"), news instanceof Error];
  box.textContent = messageOf(news);
  box.classList.toggle("fault", isFault);
  box.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (box.hidden = true), isFault ? 12000 : 4000);
}
