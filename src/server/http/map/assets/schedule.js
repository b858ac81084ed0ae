// Weekly schedules from words such as `mon-fri 08:00-18:00; sat 22:00-05:00`, and back.

/** @typedef {import("./api.js").Window} Window */

const DAYS = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const SHORT_DAYS = DAYS.map((day) => day.slice(0, 3));

/** @param {string} word */
function dayOf(word) {
  const day = DAYS.findIndex((name) => word.length >= 3 && name.startsWith(word.toLowerCase()));
  if (day < 0) throw new Error(`"${word}" is not a day such as mon, or hours such as 08:00-18:00`);
  return day;
}

/**
 * A run of days may go over the end of the week.
 * @param {string} word
 */
function daysOf(word) {
  if (word.toLowerCase() === "daily") return SHORT_DAYS;
  const [first, last = first, ...rest] = word.split("-").map(dayOf);
  if (rest.length > 0) throw new Error(`"${word}" is not a run of days such as mon-fri`);
  return Array.from({ length: ((last - first + 7) % 7) + 1 }, (_, step) => SHORT_DAYS[(first + step) % 7]);
}

/** @param {string} word */
function hoursOf(word) {
  const ends = word.split("-").map((end) => {
    const [, hour, rest = ":00"] = /^(\d\d?)((?::[0-5]\d){1,2})?$/.exec(end) ?? [];
    const time = hour && `${hour.padStart(2, "0")}${rest}`;
    if (!time || time > "24:00:00") throw new Error(`"${end}" is not a time of day such as 08:00 or 22:30`);
    return time;
  });
  if (ends.length !== 2) throw new Error(`"${word}" needs a start and an end, as in 08:00-18:00`);
  return { from: ends[0], until: ends[1] };
}

/**
 * Hours belong to the days that were named last, unless a semicolon stands between them.
 * @param {string} text
 * @returns {Window[] | undefined}
 */
export function parseSchedule(text) {
  /** @type {Window[]} */
  const windows = [];
  for (const clause of text.replace(/\s*[-–]\s*/g, "-").split(";")) {
    /** @type {string[] | undefined} */
    let days;
    let hasHours = false;
    for (const word of clause.match(/[^\s,]+/g) ?? []) {
      if (/^\d/.test(word)) {
        windows.push({ days, ...hoursOf(word) });
        hasHours = true;
      } else if (hasHours && !days) {
        throw new Error(`Put "${word}" before its hours, as in mon-fri 08:00-18:00`);
      } else {
        days = [...new Set([...(hasHours ? [] : (days ?? [])), ...daysOf(word)])];
        hasHours = false;
      }
    }
    if (days && !hasHours) windows.push({ days });
  }
  return windows.length > 0 ? windows : undefined;
}

/** @param {string[]} names */
function formatDays(names) {
  /** @type {number[][]} */
  const runs = [];
  for (const day of names.map(dayOf)) {
    const run = runs.at(-1);
    if (run && (run[0] + run.length) % 7 === day) run.push(day);
    else runs.push([day]);
  }
  const named = runs.map((run) => run.map((day) => SHORT_DAYS[day]));
  return named.map((run) => (run.length > 2 ? `${run[0]}-${run.at(-1)}` : run.join(", "))).join(", ");
}

/** @param {Window[] | undefined} schedule */
export function formatSchedule(schedule = []) {
  const words = schedule.map(({ days, from, until }) => {
    const hours = from || until ? `${from ?? "00:00"}-${until ?? "24:00"}` : "";
    return [days ? formatDays(days) : "", hours].join(" ").trim() || "daily";
  });
  return words.join("; ");
}
