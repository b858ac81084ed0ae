// Numbers, times, queries and filters in words, and filters from words.

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @type {Record<string, string>} */
const OPERATORS = { "!=": "ne", "<=": "lte", ">=": "gte", "<": "lt", ">": "gt" };

/** @param {number} value */
export const figure = (value) => compact.format(value < 10 ? Math.round(value * 10) / 10 : Math.round(value));

/** @param {number} t Small times are a simulation's, and no date. */
export const clock = (t) => (t < 1e8 ? `${Math.round(t * 10) / 10} s` : new Date(t * 1000).toLocaleTimeString("en-GB"));

/** @param {number} seconds */
export function duration(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  if (whole < 120) return `${whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min`;
  if (whole < 172800) return `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
  return `${Math.floor(whole / 86400)} days`;
}

/** @param {import("./api.js").Query} query */
export function describe({ rect, center, geometry, follow, each, k }) {
  if (geometry?.type.endsWith("LineString")) return "corridor";
  if (k) return `${k} nearest`;
  return follow ? "follow" : each ? "each" : rect ? "rectangle" : center ? "circle" : "polygon";
}

/**
 * Takes conditions such as `kind=bus, speed>50`, or a filter as JSON.
 * @param {string} text
 * @returns {object | undefined}
 */
export function parseFilter(text) {
  if (text.trim() === "") return undefined;
  if (text.trim().startsWith("{")) return JSON.parse(text);
  /** @type {Record<string, Record<string, unknown>>} */
  const filter = Object.create(null);
  for (const condition of text.split(",")) {
    const match = /^\s*(.+?)\s*(!=|<=|>=|<|>|=)\s*(.+?)\s*$/.exec(condition);
    if (!match) throw new Error(`"${condition.trim()}" is not a condition such as kind=bus or speed>50`);
    const [, name, sign, word] = match;
    // A number counts as one only if no digit is lost, so that 007 and long ids stay text.
    const value = ["true", "false"].includes(word) ? word === "true" : `${Number(word)}` === word ? Number(word) : word;
    filter[name] ??= {};
    if (sign === "=") filter[name].in = [value];
    else filter[name][OPERATORS[sign]] = sign === "!=" ? value : Number(word);
  }
  return filter;
}
