// Reads, writes and compares JSON without changing what it says.

/** An object with this key stands for a piece of JSON text. No sender can guess it. */
const VERBATIM = `verbatim-${crypto.getRandomValues(new Uint32Array(4)).join("-")}`;
const STRING = /"[^"\\]*(?:\\.[^"\\]*)*"/.source;
const STRING_OR_NUMBER = new RegExp(`${STRING}|-?\\d[\\d.eE+-]*`, "g");
const WRITTEN_VERBATIM = new RegExp(`\\{"${VERBATIM}":(${STRING})\\}`, "g");

/**
 * A value that `toJson` writes as just this text.
 * @param {string} text
 */
export const verbatim = (text) => ({ [VERBATIM]: text });

/**
 * Whole numbers that are too long for a float, such as ids in a query's `meta`, are written back with all their digits.
 * @param {string} text
 */
export function parseJson(text) {
  // Looking at each number is slow for a large polygon, so it is done only where it may matter.
  if (!/[^\d.]\d{16}/.test(text)) return JSON.parse(text);
  /** @param {string} token */
  const protect = (token) => (/^-?[1-9]\d{15,}$/.test(token) ? JSON.stringify(verbatim(token)) : token);
  return JSON.parse(text.replace(STRING_OR_NUMBER, protect));
}

/** @param {unknown} value */
export const toJson = (value) => JSON.stringify(value).replace(WRITTEN_VERBATIM, (_, text) => JSON.parse(text));

/** @type {(key: string, value: unknown) => unknown} */
const sortKeys = (_, value) =>
  value instanceof Object && !Array.isArray(value)
    ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
    : value;

/**
 * The order of keys does not count.
 * @param {unknown} a
 * @param {unknown} b
 */
export const isSame = (a, b) => JSON.stringify(a, sortKeys) === JSON.stringify(b, sortKeys);
