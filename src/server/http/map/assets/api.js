// The server's routes, and the token that they may need.

import { find, input, onSubmit, part } from "./dom.js";
import { parseJson, toJson, verbatim } from "./json.js";

/**
 * @typedef {[number, number]} Point
 * @typedef {{type: "Polygon", coordinates: Point[][]} | {type: "MultiPolygon", coordinates: Point[][][]} |
 *   {type: "LineString", coordinates: Point[]} | {type: "MultiLineString", coordinates: Point[][]}} Geometry
 * @typedef {{days?: string[], from?: string, until?: string}} Window
 * @typedef {{rect?: [number, number, number, number], center?: Point, geometry?: Geometry, union?: Query[],
 *   everywhere?: boolean, schedule?: Window[], timezone?: string,
 *   follow?: string, each?: object, radius?: number, k?: number, dwell?: number, margin?: number, where?: object,
 *   timed?: boolean, cross?: boolean, meta?: object, attrs?: string[], from?: number, until?: number}} Query
 * @typedef {{query: Query, tag: string}} Version The tag is the query's `ETag`.
 * @typedef {{t: number, is_first_seen: boolean}} Arrival The start of a stay, as the history has it.
 * @typedef {{id: string, focal?: string, since: number | null, age?: number, arrival?: Arrival}} Member
 * @typedef {{at: number | null, size: number, members: Member[]}} Members
 * @typedef {Version & Members} Zone
 * @typedef {{object: string, focal: string | null, entered: number, seconds: number, start: string,
 *   end: string}} Visit
 * @typedef {{count: number, visits: Visit[]}} Visits
 * @typedef {{points: [number, number, number][], fixes: number}} Piece Its points are t, x and y.
 * @typedef {{arrived: number, seconds: number, x: number, y: number}} Stop
 * @typedef {{pieces: Piece[], piece_count: number, stops: Stop[], stop_count: number}} Track
 * @typedef {{id: string, at: Point, distance: number}} Neighbour
 * @typedef {{bbox: [number, number, number, number], columns: number, counts: number[]}} DensityGrid
 * @typedef {{size: number | null, is_active: boolean, members: number[], pairs: [number, number][]}} Answer
 * @typedef {{seq: number, t?: number, event: string, query: string, focal?: string, object?: string,
 *   objects?: string[], reason?: string}} Happening
 * @typedef {{t: number | null, attrs: Record<string, unknown>, queries: string[]}} Details
 * @typedef {{stream: string, seq: number, purges: number, revision: number, reports: number, object_count: number,
 *   query_count: number, objects: [string, number, number, number][], digest: string,
 *   queries: [string, Query, string][], answers: Answer[], events: Happening[], in_view: number, clock: number | null,
 *   density: DensityGrid[], selected: Details | null}} Scene
 * @typedef {{space: "geo" | "plane", tiles: string | null, attribution: string | null, streets: [Point, Point][],
 *   can_write: boolean, has_history: boolean, tenant: string, timezone: string | null}} Settings
 * @typedef {{body?: BodyInit, conditions?: Record<string, string>, signal?: AbortSignal}} Extras A request that has a
 *   signal may take as long as a read of the history.
 */

const PATIENCE_MS = 30000;
const HISTORY_PATIENCE_MS = 300000;
/** The server's spans leave out their end, and its times have microseconds. */
const INSTANT = 1e-6;

/** @type {Promise<void> | null} */
let login = null;

/** It names the tenant whose data the page has, once that is known. */
let ownTenant = {};

export const isAskingForToken = () => login !== null;

/** Resolves once the user has given a token. Requests that fail meanwhile share the one question. */
function askForToken() {
  const dialog = find("login", HTMLDialogElement);
  login ??= new Promise((resolve) => {
    part("login-fault").textContent = sessionStorage.getItem("token") === null ? "" : "That token was not accepted.";
    dialog.onclose = () => {
      login = null;
      resolve();
    };
    onSubmit("login-form", () => {
      sessionStorage.setItem("token", input("token").value.trim());
      input("token").value = "";
      dialog.close();
    });
    dialog.showModal();
  });
  return login;
}

/**
 * The status with which the server refused a request. There is none if no answer came.
 * @param {unknown} fault
 */
export const statusOf = (fault) => (fault instanceof Error && typeof fault.cause === "number" ? fault.cause : null);

/**
 * What to tell the user in place of the browser's own words, such as "Failed to fetch".
 * @param {boolean} isWrite
 */
function noAnswer(isWrite) {
  const cause = navigator.onLine ? "The server did not answer." : "This device is offline.";
  return new Error(isWrite && navigator.onLine ? `${cause} Check whether the change was made.` : cause);
}

/**
 * Gives the whole body, since a link may break in the middle of that too.
 * @param {string} method
 * @param {string} path
 * @param {Extras} extras
 * @returns {Promise<{body: Blob, tag: string | null}>}
 */
async function send(method, path, { body, conditions, signal }) {
  for (;;) {
    const token = sessionStorage.getItem("token");
    // A header holds bytes, and the server reads them as UTF-8.
    const bearer = String.fromCharCode(...new TextEncoder().encode(`Bearer ${token}`));
    const headers = token === null ? conditions : { ...conditions, ...ownTenant, authorization: bearer };
    const end = new AbortController();
    const timer = setTimeout(() => end.abort(), signal ? HISTORY_PATIENCE_MS : PATIENCE_MS);
    signal?.addEventListener("abort", () => end.abort());
    let response, reply;
    try {
      response = await fetch(path, { method, body, headers, signal: end.signal });
      reply = new Blob([await response.arrayBuffer()]);
    } catch {
      throw noAnswer(method !== "GET" && !path.startsWith("v1/search"));
    } finally {
      clearTimeout(timer);
    }
    if (response.ok) return { body: reply, tag: response.headers.get("etag") };
    // The token is another tenant's, so nothing that the page remembers may be used.
    if (response.status === 409) location.reload();
    if (response.status !== 401) {
      // A proxy's error is not JSON.
      const { error, errors } = await jsonOf(reply).catch(() => ({}));
      const message = error ?? errors?.[0].message ?? `The server answered with status ${response.status}.`;
      throw new Error(message, { cause: response.status });
    }
    await askForToken();
  }
}

/** @param {Blob} body */
async function jsonOf(body) {
  try {
    return parseJson(await body.text());
  } catch {
    throw new Error("Something other than the server has answered, such as a network's login page.");
  }
}

/**
 * @param {string} path
 * @param {Extras} extras With a body, it is a POST.
 */
async function call(path, extras = {}) {
  const reply = await jsonOf((await send(extras.body ? "POST" : "GET", path, extras)).body);
  if (reply.errors) throw new Error(reply.errors[0].message, { cause: 400 });
  return reply;
}

/** @returns {Promise<Settings>} */
export async function settings() {
  const loaded = await call("v1/map/settings");
  ownTenant = { "rangewatch-tenant": loaded.tenant };
  return loaded;
}

/**
 * @param {Record<string, string>} wish
 * @param {AbortSignal} [signal]
 * @returns {Promise<Omit<Scene, "queries"> & Partial<Scene>>}
 */
export const scene = (wish, signal) => call(`v1/map/scene?${new URLSearchParams(wish)}`, { signal });

/** @param {import("./timeline.js").Span} span */
const endsOf = ([from, until]) => ({ from: from.toFixed(6), until: (until + INSTANT).toFixed(6) });

/** @type {(id: string, span: import("./timeline.js").Span, signal: AbortSignal) => Promise<Track>} */
export const track = (id, span, signal) =>
  call(`v1/map/track?${new URLSearchParams({ id, ...endsOf(span) })}`, { signal });

/** @type {(id: string, span: import("./timeline.js").Span, signal: AbortSignal) => Promise<Visits>} */
export const visits = (id, span, signal) =>
  call(`v1/map/visits?${new URLSearchParams({ id, ...endsOf(span) })}`, { signal });

/** @type {(id: string, at: number | null, signal: AbortSignal) => Promise<Members>} */
export const members = (id, at, signal) =>
  call(`v1/map/members?${new URLSearchParams(at === null ? { id } : { id, at: `${at}` })}`, { signal });

/**
 * Its dates are in the user's time zone, as those on the page are, if the server knows that zone.
 * @param {string} query
 * @param {import("./timeline.js").Span} span
 */
export async function visitsAsCsv(query, span) {
  const [path, extras] = [
    `v1/visits?${new URLSearchParams({ query, ...endsOf(span) })}`,
    { signal: new AbortController().signal },
  ];
  const timezone = encodeURIComponent(Intl.DateTimeFormat().resolvedOptions().timeZone);
  try {
    return (await send("GET", `${path}&timezone=${timezone}`, extras)).body;
  } catch (fault) {
    if (statusOf(fault) !== 400) throw fault;
    return (await send("GET", path, extras)).body;
  }
}

/**
 * Puts a query, or deletes it for a null, and gives its new tag.
 * @param {string} id
 * @param {Query | null} query
 * @param {string | null} tag Of what it replaces, or null for nothing. Anything else there gives the status 412.
 * @returns {Promise<string | null>}
 */
export async function replace(id, query, tag) {
  if (id === "." || id === "..") return replaceByRecord(id, query, tag);
  const path = `v1/queries/${encodeURIComponent(id)}`;
  /** @type {Record<string, string>} */
  const conditions = tag === null ? { "if-none-match": "*" } : { "if-match": tag };
  if (query) return (await send("PUT", path, { body: toJson(query), conditions })).tag;
  await send("DELETE", path, { conditions });
  return null;
}

/**
 * A browser takes the ids "." and ".." in a path for folders. A record has no conditions, so the page checks the tag
 * itself, a moment before it writes.
 * @type {typeof replace}
 */
async function replaceByRecord(id, query, tag) {
  const readTag = async () => (await zone(id))?.tag ?? null;
  if ((await readTag()) !== tag) throw new Error(`${id} has changed elsewhere.`, { cause: 412 });
  await call("v1/records", { body: toJson({ op: query ? "query" : "cancel", id, ...query }) });
  return query ? readTag() : null;
}

/**
 * @param {string} id
 * @returns {Promise<Zone | null>}
 */
export async function zone(id) {
  try {
    const { meta, ...found } = await call(`v1/map/zone?${new URLSearchParams({ id })}`);
    if (meta !== null) found.query.meta = verbatim(meta);
    return found;
  } catch (fault) {
    if (statusOf(fault) === 404) return null;
    throw fault;
  }
}

/**
 * The first ids of objects, and of queries.
 * @param {string} prefix
 * @param {number} limit
 * @returns {Promise<{objects: string[], queries: string[], hasMore: boolean}>}
 */
export async function idsFrom(prefix, limit) {
  const page = new URLSearchParams({ prefix, limit: `${limit}` });
  const [objects, queries] = await Promise.all([call(`v1/objects?${page}`), call(`v1/queries?${page}`)]);
  /** @param {{id: string}[]} found */
  const idsOf = (found) => found.map(({ id }) => id);
  const hasMore = objects.next !== undefined || queries.next !== undefined;
  return { objects: idsOf(objects.details), queries: idsOf(queries.queries), hasMore };
}

/** @returns {Promise<(Query & {id: string})[]>} */
export async function allQueries() {
  const wish = new URLSearchParams({ limit: "2000" });
  const pages = [];
  for (;;) {
    const { queries, next } = await call(`v1/queries?${wish}`);
    pages.push(queries);
    if (next === undefined) return pages.flat();
    wish.set("after", next);
  }
}

/**
 * Answers a query once, and leaves nothing on the server.
 * @param {Query & {at?: number}} query
 * @param {AbortSignal} [signal]
 * @returns {Promise<Neighbour[]>}
 */
export async function search(query, signal) {
  /** @type {{details: {id: string, distance: number, lon?: number, lat?: number, x: number, y: number}[]}} */
  const { details } = await call("v1/search?details=true", { body: toJson(query), signal });
  return details.map(({ id, distance, lon, lat, x, y }) => ({ id, distance, at: [lon ?? x, lat ?? y] }));
}

/**
 * @param {File} file
 * @param {boolean} mayReplace If not, a file that would replace a query fails with the status 412.
 * @returns {Promise<{registered: number, bbox: number[] | null, warnings: string[]}>}
 */
export const upload = (file, mayReplace) =>
  call("v1/queries", { body: file, conditions: mayReplace ? {} : { "if-none-match": "*" } });
