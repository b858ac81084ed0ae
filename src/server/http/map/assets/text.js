// Numbers, times and queries in words.

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} value */
export const figure = (value) => compact.format(value < 10 ? Math.round(value * 10) / 10 : Math.round(value));

/**
 * @param {number} count
 * @param {string} noun
 */
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} t Small times are a simulation's. */
export const isDate = (t) => t >= 1e8;

const timeFormat = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const dayFormat = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });
const dateFormat = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium" });

/**
 * It is in the browser's time zone.
 * @param {number} t
 * @param {number} [beside] What it has in common with this time, its year or its whole date, is left out.
 */
export function timeText(t, beside) {
  const [date, other] = [new Date(t * 1000), new Date((beside ?? NaN) * 1000)];
  if (!isDate(t) || Number.isNaN(date.getTime())) return `${Math.round(t * 10) / 10} s`;
  if (date.toDateString() === other.toDateString()) return timeFormat.format(date);
  return `${(date.getFullYear() === other.getFullYear() ? dayFormat : dateFormat).format(date)} ${timeFormat.format(date)}`;
}

/**
 * @param {import("./timeline.js").Span} span
 * @param {number} now
 */
export const spanText = ([from, until], now) => `${timeText(from, now)} to ${timeText(until, from)}`;

/** @param {number} seconds */
export function duration(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  if (whole < 120) return `${whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min`;
  if (whole < 172800) return `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
  return `${Math.floor(whole / 86400)} days`;
}

/** @param {import("./api.js").Query} query */
export function describe({ rect, center, geometry, everywhere, follow, each, k }) {
  if (everywhere) return "everywhere";
  if (geometry?.type.endsWith("LineString")) return "corridor";
  if (k) return `${k} nearest`;
  return follow ? "follow" : each ? "each" : rect ? "rectangle" : center ? "circle" : "polygon";
}
