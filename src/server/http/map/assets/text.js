// Numbers, times and queries in words.

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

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
