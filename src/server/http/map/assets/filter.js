// Filters from words such as `kind=bus, speed>50`, and back.

import { isSame, parseJson } from "./json.js";

/** @typedef {string | number | boolean} Value */

/** @type {Record<string, string>} */
const SIGNS = { in: "=", ne: "!=", gt: ">", gte: ">=", lt: "<", lte: "<=" };

/**
 * A number counts as one only if no digit is lost, so that 007 and long ids stay text.
 * @param {string} word
 * @returns {Value}
 */
function valueOf(word) {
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
  const seconds = Number(number) * ({ m: 60, h: 3600, d: 86400 }[unit] ?? 1);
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
 * Takes conditions that are parted by commas, or a filter as JSON.
 * @param {string} text
 * @returns {object | undefined}
 */
export function parseFilter(text) {
  if (text.trim() === "") return undefined;
  if (text.trim().startsWith("{")) return parseJson(text);
  /** @type {Map<string, Record<string, unknown>>} */
  const filter = new Map();
  for (const condition of text.split(",").map((each) => each.trim())) {
    // A second sign is refused, since a forgotten comma would make the next condition a part of the value.
    const [, name, sign, word] = /^([^<>=]+?)\s*(!=|<=|>=|<|>|=)\s*([^<>=]+)$/.exec(condition) ?? [];
    const operator = Object.keys(SIGNS).find((key) => SIGNS[key] === sign);
    if (!operator) throw new Error(`"${condition}" is not a condition such as kind=bus or speed>50`);
    const operators = filter.get(name) ?? {};
    addCondition(operators, name, operator, word);
    filter.set(name, operators);
  }
  return Object.fromEntries(filter);
}

/**
 * Gives words if they read back as the same filter, and otherwise JSON.
 * @param {object | undefined} filter
 */
export function formatFilter(filter) {
  if (!filter) return "";
  /** @type {[string, object][]} */
  const conditions = Object.entries(filter).map(([name, it]) => [name, typeof it === "object" ? it : { in: [it] }]);
  const words = conditions
    .flatMap(([name, operators]) =>
      Object.entries(operators).flatMap(([key, operand]) => [operand].flat().map((it) => `${name}${SIGNS[key]}${it}`)),
    )
    .join(", ");
  try {
    // A field drops line ends.
    if (isSame(parseFilter(words.replace(/[\r\n]/g, "")), Object.fromEntries(conditions))) return words;
  } catch {
    // A name or a value holds a comma or a sign.
  }
  return JSON.stringify(filter);
}
