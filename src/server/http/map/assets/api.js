// The server's routes, and the token that they may need.

import { find, input, onSubmit, part } from "./dom.js";

/**
 * @typedef {[number, number]} Point
 * @typedef {{type: "Polygon", coordinates: Point[][]} | {type: "MultiPolygon", coordinates: Point[][][]} |
 *   {type: "LineString", coordinates: Point[]} | {type: "MultiLineString", coordinates: Point[][]}} Geometry
 * @typedef {{rect?: [number, number, number, number], center?: Point, geometry?: Geometry, union?: Query[],
 *   follow?: string, each?: object, radius?: number, k?: number}} Query
 * @typedef {{size: number, members: number[], pairs: [number, number][]}} Answer
 * @typedef {{seq: number, t?: number, event: string, query: string, focal?: string, object?: string,
 *   objects?: string[], reason?: string}} Happening
 * @typedef {{stream: string, seq: number, reports: number, object_count: number, query_count: number,
 *   objects: [string, number, number][], digest: string, queries?: [string, Query][], answers: Answer[],
 *   events: Happening[], selected: {t: number | null, attrs: Record<string, unknown>} | null}} Scene
 * @typedef {{space: "geo" | "plane", tiles: string | null, attribution: string | null,
 *   streets: [Point, Point][]}} Settings
 */

const PATIENCE_MS = 30000;

/** @type {Promise<void> | null} */
let login = null;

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
 * @param {string} path
 * @param {BodyInit} [body] With one, it is a POST.
 * @returns {Promise<Response>}
 */
async function send(path, body) {
  for (;;) {
    const token = sessionStorage.getItem("token");
    // A header holds bytes, and the server reads them as UTF-8.
    const bearer = String.fromCharCode(...new TextEncoder().encode(`Bearer ${token}`));
    const headers = token === null ? undefined : { authorization: bearer };
    const signal = AbortSignal.timeout(PATIENCE_MS);
    const response = await fetch(path, { method: body ? "POST" : "GET", body, headers, signal });
    if (response.status !== 401) return response;
    await askForToken();
  }
}

/**
 * @param {string} path
 * @param {BodyInit} [body]
 */
async function call(path, body) {
  const response = await send(path, body);
  const reply = await response.json();
  if (!response.ok || reply.errors) throw new Error(reply.error ?? reply.errors[0].message);
  return reply;
}

/** @returns {Promise<Settings>} */
export const settings = () => call("v1/map/settings");

/**
 * @param {Record<string, string>} wish
 * @returns {Promise<Scene>}
 */
export const scene = (wish) => call(`v1/map/scene?${new URLSearchParams(wish)}`);

/**
 * As a record, since a browser would take an id such as ".." in a path for a folder.
 * @param {string} id
 * @param {Query} query
 */
export const register = (id, query) => call("v1/records", JSON.stringify({ op: "query", id, ...query }));

/** @param {string} id */
export const cancel = (id) => call("v1/records", JSON.stringify({ op: "cancel", id }));

/** @param {string} id */
export const exists = async (id) => (await send(`v1/queries/${encodeURIComponent(id)}`)).ok;

/**
 * @param {File} file
 * @returns {Promise<{registered: number, bbox: number[] | null, warnings: string[]}>}
 */
export const upload = (file) => call("v1/queries", file);
