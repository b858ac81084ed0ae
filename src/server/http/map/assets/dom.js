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
    act();
  };
}

/** @type {number | undefined} */
let toastTimer;

/** @param {unknown} news An error stays longer. */
export function toast(news) {
  const [box, isFault] = [part("toast"), news instanceof Error];
  box.textContent = news instanceof Error ? news.message : String(news);
  box.classList.toggle("fault", isFault);
  box.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (box.hidden = true), isFault ? 12000 : 4000);
}
