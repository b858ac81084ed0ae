// Reads and compares JSON without changing what it says.

/** Browsers from before 2025 may lack it, and TypeScript does not know it. */
const { rawJSON } = /** @type {{rawJSON?: (text: string) => unknown}} */ (JSON);

/**
 * Whole numbers that are too long for a float, such as ids in a query's `meta`, are written back with all their digits.
 * @param {string} text
 */
export function parseJson(text) {
  // Reviving is slow for a large polygon, so it is done only where it may matter.
  if (!rawJSON || !/[^\d.]\d{16}/.test(text)) return JSON.parse(text);
  /** @type {(key: string, value: unknown, context?: {source?: string}) => unknown} */
  const revive = (_, value, { source = "" } = {}) => (/^-?\d{16,}$/.test(source) ? rawJSON(source) : value);
  return JSON.parse(text, revive);
}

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
