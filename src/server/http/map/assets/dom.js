// Elements are only ever given text, so nothing that a sender chose can become markup.

import { toJson } from "./json.js";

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
 * Text that has not changed stays selected, and is not read aloud again.
 * @param {Element | null} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element && element.textContent !== text) element.textContent = text;
}

/**
 * @param {Blob} file
 * @param {string} name
 */
export function download(file, name) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

/**
 * @param {string} id
 * @param {[string, unknown][]} facts
 */
export function showFacts(id, facts) {
  const texts = facts.flat().map((value) => (typeof value === "object" ? toJson(value) : `${value}`));
  const list = part(id);
  if (list.children.length !== texts.length) {
    list.replaceChildren(...texts.map((_, index) => make(index % 2 === 0 ? "dt" : "dd", "")));
  }
  for (const [index, text] of texts.entries()) setText(list.children[index], text);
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
