// The server's routes, and the token that they may need.

import { find, input, onSubmit, part } from "./dom.js";
import { parseJson } from "./json.js";

/**
 * @typedef {[number, number]} Point
 * @typedef {{type: "Polygon", coordinates: Point[][]} | {type: "MultiPolygon", coordinates: Point[][][]} |
 *   {type: "LineString", coordinates: Point[]} | {type: "MultiLineString", coordinates: Point[][]}} Geometry
 * @typedef {{rect?: [number, number, number, number], center?: Point, geometry?: Geometry, union?: Query[],
 *   everywhere?: boolean, schedule?: object[], timezone?: string,
 *   follow?: string, each?: object, radius?: number, k?: number, dwell?: number, margin?: number, where?: object,
 *   timed?: boolean, cross?: boolean, meta?: object, attrs?: string[], from?: number, until?: number}} Query
 * @typedef {{query: Query, tag: string}} Version The tag is the query's `ETag`.
 * @typedef {Version & {size: number, members: {id: string, focal?: string, since: number | null}[],
 *   known_since: number | null}} Zone
 * @typedef {{id: string, at: Point, distance: number}} Neighbour
 * @typedef {{bbox: [number, number, number, number], columns: number, counts: number[]}} DensityGrid
 * @typedef {{size: number, members: number[], pairs: [number, number][]}} Answer
 * @typedef {{seq: number, t?: number, event: string, query: string, focal?: string, object?: string,
 *   objects?: string[], reason?: string}} Happening
 * @typedef {{stream: string, seq: number, reports: number, object_count: number, query_count: number,
 *   objects: [string, number, number][], digest: string, queries?: [string, Query, string][],
 *   answers: Answer[], events: Happening[], in_view: number, clock: number | null, density: DensityGrid[],
 *   selected: {t: number | null, attrs: Record<string, unknown>, queries: string[]} | null}} Scene
 * @typedef {{space: "geo" | "plane", tiles: string | null, attribution: string | null,
 *   streets: [Point, Point][], can_write: boolean, tenant: string}} Settings
 */

const PATIENCE_MS = 30000;

/** @type {Promise<void> | null} */
let login = null;

/** It names the tenant whose data the page has, once that is known. */
let ownTenant = {};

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
 * @param {string} method
 * @param {string} path
 * @param {BodyInit} [body]
 * @param {Record<string, string>} [conditions]
 * @returns {Promise<Response>}
 */
async function send(method, path, body, conditions) {
  for (;;) {
    const token = sessionStorage.getItem("token");
    // A header holds bytes, and the server reads them as UTF-8.
    const bearer = String.fromCharCode(...new TextEncoder().encode(`Bearer ${token}`));
    const headers = token === null ? conditions : { ...conditions, ...ownTenant, authorization: bearer };
    const signal = AbortSignal.timeout(PATIENCE_MS);
    const response = await fetch(path, { method, body, headers, signal }).catch(() => {
      throw new Error("The server did not answer.");
    });
    if (response.ok) return response;
    // The token is another tenant's, so nothing that the page remembers may be used.
    if (response.status === 409) location.reload();
    if (response.status !== 401) {
      // A proxy's error is not JSON.
      const reply = await response.json().catch(() => ({}));
      const message = reply.error ?? reply.errors?.[0].message ?? `The server answered with status ${response.status}.`;
      throw new Error(message, { cause: response.status });
    }
    await askForToken();
  }
}

/**
 * @param {string} path
 * @param {BodyInit} [body] With one, it is a POST.
 * @param {Record<string, string>} [conditions]
 */
async function call(path, body, conditions) {
  const response = await send(body ? "POST" : "GET", path, body, conditions);
  const reply = parseJson(await response.text());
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
 * @returns {Promise<Scene>}
 */
export const scene = (wish) => call(`v1/map/scene?${new URLSearchParams(wish)}`);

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
  if (query) return (await send("PUT", path, JSON.stringify(query), conditions)).headers.get("etag");
  await send("DELETE", path, undefined, conditions);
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
  await call("v1/records", JSON.stringify({ op: query ? "query" : "cancel", id, ...query }));
  return query ? readTag() : null;
}

/**
 * @param {string} id
 * @returns {Promise<Zone | null>}
 */
export const zone = (id) =>
  call(`v1/map/zone?${new URLSearchParams({ id })}`).catch((fault) => {
    if (statusOf(fault) === 404) return null;
    throw fault;
  });

/**
 * The first few ids of objects, and of queries.
 * @param {string} prefix
 * @returns {Promise<string[][]>}
 */
export async function idsFrom(prefix) {
  const page = new URLSearchParams({ prefix, limit: "6" });
  const [{ details }, { queries }] = await Promise.all([call(`v1/objects?${page}`), call(`v1/queries?${page}`)]);
  return [details, queries].map((found) => found.map((/** @type {{id: string}} */ { id }) => id));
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
 * @param {Query} query
 * @returns {Promise<Neighbour[]>}
 */
export async function search(query) {
  /** @type {{details: {id: string, distance: number, lon?: number, lat?: number, x: number, y: number}[]}} */
  const { details } = await call("v1/search?details=true", JSON.stringify(query));
  return details.map(({ id, distance, lon, lat, x, y }) => ({ id, distance, at: [lon ?? x, lat ?? y] }));
}

/**
 * @param {File} file
 * @param {boolean} mayReplace If not, a file that would replace a query fails with the status 412.
 * @returns {Promise<{registered: number, bbox: number[] | null, warnings: string[]}>}
 */
export const upload = (file, mayReplace) => call("v1/queries", file, mayReplace ? {} : { "if-none-match": "*" });
