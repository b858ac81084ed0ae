// Filters from words such as `kind=bus, speed>50`, and back.

import { isSame, parseJson, toJson } from "./json.js";

/** @typedef {string | number | boolean} Value */

/** @type {Record<string, string>} */
const SIGNS = { in: "=", ne: "!=", gt: ">", gte: ">=", lt: "<", lte: "<=" };
/** @type {Record<string, number>} */
const UNITS = { d: 86400, h: 3600, m: 60 };
/** A second sign is refused, since a forgotten comma would make the next condition a part of the value. */
const CONDITION = /^([^<>="!&|]*?[^<>="!&|~:^*\s])\s*(!=|<=|>=|<|>|=)\s*("[^"]*"|[^<>="]+)$/;
/** The browser keeps so many filters as they were typed. */
const KEPT_SPELLINGS = 200;

/**
 * A number counts as one only if no digit is lost, so that 007 and long ids stay text.
 * @param {string} word
 * @returns {Value}
 */
function valueOf(word) {
  if (word.startsWith('"')) return word.slice(1, -1);
  if (/^[!~]|^'.*'$|[|*;]|&&|\s(and|or)\s/i.test(word)) {
    throw new Error(`A value is compared as it stands. If you mean just that text, write "${word}" with these quotes.`);
  }
  if (word === "true" || word === "false") return word === "true";
  return Number.isFinite(Number(word)) && `${Number(word)}` === word ? Number(word) : word;
}

/**
 * An age runs on, so it makes no difference whether its bound counts. It may have a unit, as in 10m.
 * @param {Record<string, any>} operators
 * @param {string} operator
 * @param {string} word
 */
function addAge(operators, operator, word) {
  const [, number, unit] = /^(\d+\.?\d*)\s*([smhd]?)$/.exec(word) ?? [];
  if (!number || operator === "in" || operator === "ne")
    throw new Error("@age needs a bound, as in @age>10m or @age<30");
  const seconds = Number(number) * (UNITS[unit] ?? 1);
  if (operator.startsWith("gt")) operators.gte = Math.max(seconds, operators.gte ?? 0);
  else operators.lt = Math.min(seconds, operators.lt ?? Infinity);
}

/**
 * Adds a condition to those that its attribute has already. Several values are a choice, and of two bounds on one
 * side the tighter holds.
 * @param {Record<string, any>} operators
 * @param {string} name
 * @param {string} operator
 * @param {string} word
 */
function addCondition(operators, name, operator, word) {
  if (name === "@age") return addAge(operators, operator, word);
  if (name.startsWith("@") && name !== "@speed") throw new Error(`${name} is neither @age nor @speed`);
  const earlier = operators[operator];
  if (operator === "in") {
    operators.in = [...new Set([...(earlier ?? []), valueOf(word)])];
  } else if (operator === "ne") {
    if (earlier !== undefined && earlier !== valueOf(word))
      throw new Error(`A filter can leave out only one value of ${name}. List those that you want, each with ${name}=`);
    operators.ne = valueOf(word);
  } else {
    if (!Number.isFinite(Number(word))) throw new Error(`${name}${SIGNS[operator]} needs a number, not "${word}"`);
    // The server reads a whole number that is too long for a float from text.
    const bound = /^-?[1-9]\d{15,}$/.test(word) ? word : Number(word);
    const [next, last] = [bound, earlier].map((each) => (typeof each === "string" ? BigInt(each) : each));
    if (last === undefined || (operator.startsWith("gt") ? next > last : next < last)) operators[operator] = bound;
  }
}

/**
 * Whether any value could meet all the conditions on one attribute.
 * @param {Record<string, any>} operators
 */
function isPossible({ in: among, ne, gt, gte, lt, lte }) {
  /** @param {string | number | undefined} bound */
  const exact = (bound) => (typeof bound === "string" && /^-?\d+$/.test(bound) ? BigInt(bound) : Number(bound));
  const [above, least, below, most] = [gt, gte, lt, lte].map(exact);
  // A bound that is not given is NaN, with which no comparison holds.
  if (above >= below || above >= most || least >= below || least > most) return false;
  const hasBound = [gt, gte, lt, lte].some((bound) => bound !== undefined);
  /** @param {any} value */
  const fits = (value) => {
    const number = typeof value === "boolean" ? NaN : exact(value);
    if (value === ne || (hasBound && Number.isNaN(number))) return false;
    return !(number <= above || number < least || number >= below || number > most);
  };
  return among?.some(fits) ?? true;
}

/** @param {string} text */
function parseJsonFilter(text) {
  try {
    return parseJson(text);
  } catch {
    throw new Error('The filter begins with { but is not JSON, such as {"kind":"bus"}');
  }
}

/**
 * Takes conditions that are parted by commas, or a filter as JSON.
 * @param {string} text
 * @returns {object | undefined}
 */
export function parseFilter(text) {
  if (text.trim() === "") return undefined;
  if (text.trim().startsWith("{")) return parseJsonFilter(text);
  /** @type {Map<string, Record<string, unknown>>} */
  const filter = new Map();
  // A comma between quotes parts nothing.
  for (const condition of text.split(/,(?=(?:[^"]*"[^"]*")*[^"]*$)/).map((each) => each.trim())) {
    const [, name, sign, word] = CONDITION.exec(condition) ?? [];
    const operator = Object.keys(SIGNS).find((key) => SIGNS[key] === sign);
    if (!operator) throw new Error(`"${condition}" is not a condition such as kind=bus or speed>50`);
    const operators = filter.get(name) ?? {};
    addCondition(operators, name, operator, word);
    filter.set(name, operators);
  }
  for (const [name, operators] of filter) {
    if (!isPossible(operators)) throw new Error(`No object can meet all the conditions on ${name}`);
  }
  return Object.fromEntries(filter);
}

/**
 * The form that all the ways to write one filter in JSON have in common.
 * @param {object} filter
 * @returns {Record<string, object>}
 */
const spelledOut = (filter) =>
  Object.fromEntries(Object.entries(filter).map(([name, it]) => [name, typeof it === "object" ? it : { in: [it] }]));

/**
 * @param {string} text
 * @param {object} filter
 */
function readsAs(text, filter) {
  try {
    // A field drops line ends.
    return isSame(spelledOut(parseFilter(text.replace(/[\r\n]/g, "")) ?? {}), spelledOut(filter));
  } catch {
    return false;
  }
}

const spellings = () => localStorage.getItem("filters")?.split("\n") ?? [];

/**
 * The server keeps only what a filter means, so the browser keeps how it was typed.
 * @param {string} text
 */
export function rememberSpelling(text) {
  if (text.trim() === "" || text.length > 1000) return;
  localStorage.setItem("filters", [...new Set([text.trim(), ...spellings()])].slice(0, KEPT_SPELLINGS).join("\n"));
}

/**
 * @param {string} name
 * @param {string} operator
 * @param {unknown} operand
 */
function wordsOf(name, operator, operand) {
  if (name !== "@age" || typeof operand !== "number") return `${name}${SIGNS[operator]}${operand}`;
  const unit = Object.keys(UNITS).find((each) => operand > 0 && operand % UNITS[each] === 0);
  return `@age${operator === "lt" ? "<" : ">"}${unit ? `${operand / UNITS[unit]}${unit}` : operand}`;
}

/**
 * Gives it as it was last typed in this browser, else in words if they read back as the same filter, and else as JSON.
 * @param {object | undefined} filter
 */
export function formatFilter(filter) {
  if (!filter) return "";
  const words = Object.entries(spelledOut(filter)).flatMap(([name, operators]) =>
    Object.entries(operators).flatMap(([key, operand]) => [operand].flat().map((it) => wordsOf(name, key, it))),
  );
  const names = Object.keys(filter);
  const typed = spellings().filter((text) => names.every((name) => text.includes(name)));
  return [...typed, words.join(", ")].find((text) => readsAs(text, filter)) ?? toJson(filter);
}
