// Asks the server for a scene a few times a second, paints every frame, and wires up the controls.

import * as api from "./api.js";
import { paintBackdrop, paintScale } from "./backdrop.js";
import { Camera, round } from "./camera.js";
import { showObject, showZone } from "./cards.js";
import * as changes from "./changes.js";
import { find, input, onSubmit, part, toast } from "./dom.js";
import { parseFilter } from "./filter.js";
import { startFinder } from "./finder.js";
import { ZoneForm } from "./form.js";
import { handlesOf } from "./handles.js";
import { isBusy, isSettledSince, undo } from "./history.js";
import { paintWorld } from "./paint.js";
import { Panel } from "./panel.js";
import { Pointer } from "./pointer.js";
import { readAddress, withoutOutliers, writeAddress } from "./view.js";
import { World } from "./world.js";

const POLL_MS = 250;
const ZONE_POLL_MS = 1000;
const LONGEST_PAUSE_MS = 3000;
/** The page waits this many times as long as the server took, so that a busy server is asked less often. */
const REST = 20;

const canvas = find("map", HTMLCanvasElement);
const camera = new Camera();
const world = new World(camera);

/** @type {api.Settings | null} */
let settings = null;
/** @type {"address" | "most" | "all" | null} What the camera is to show, until it has or the user takes it. */
let wantedView = "address";
/** Whether the camera is to go to the selected object, once a scene has its position. */
let seeksSelected = false;
let seen = { stream: "", seq: 0 };
let filter = "";
let zoneDue = 0;
/** Ends the pause before the next scene. */
let wake = () => {};

/** @type {import("./cards.js").Chooser} */
const choose = {
  object(id, goesThere) {
    [world.selected, world.isTracking, world.probe, seeksSelected] = [id, false, null, goesThere];
    input("radius").value = `${round(camera.length(110))}`;
    if (id !== null) reveal();
    wake();
  },
  async zone(id, goesThere) {
    if (id !== world.zoneId) [world.zoneId, world.zone, pointer.keyed] = [id, null, -1];
    await refreshZone().catch(toast);
    if (id === null || id !== world.zoneId) return;
    reveal();
    const query = world.zone?.query;
    if (!query) return;
    if (goesThere && query.follow !== undefined) choose.object(query.follow, true);
    else if (goesThere) show(world.box(query));
  },
};
const panel = new Panel(choose, remove);
const form = new ZoneForm({
  chosen(id) {
    find("editing", HTMLDetailsElement).open = true;
    choose.zone(id, true);
  },
  saved(oldId, zone) {
    if (world.zoneId === oldId) setZone(zone);
    wake();
  },
});
const pointer = new Pointer(canvas, camera, {
  picked(pixel) {
    const object = world.pick(pixel);
    const zone = object === null ? world.pickZone(pixel) : null;
    choose.object(object, false);
    // A click that misses a handle does not close a form with unsaved changes.
    if (zone !== null || !form.draft()) choose.zone(zone, false);
  },
  async drawn(query) {
    let number = 1;
    while (world.queries.some(({ id }) => id === `zone-${number}`)) number++;
    wantedView = null;
    await changes.addNamed(query, `zone-${number}`);
    pointer.choose("pan");
    wake();
  },
  reshaped(from, to) {
    pointer.sketch = null;
    if (world.zone) reshape(world.zone, from, to);
  },
  moved(isPan) {
    wantedView = null;
    if (isPan) world.isTracking = false;
  },
  handles() {
    // A save may be a rename, after which a drag would go to a query that is gone.
    const isEditing = settings?.can_write && find("editing", HTMLDetailsElement).open && !form.draft()?.isSaving;
    const query = isEditing ? world.zone?.query : undefined;
    return query ? handlesOf(query, world.middle(query), camera) : [];
  },
});

/** The cards are at the top of the side panel. */
function reveal() {
  document.querySelector("aside")?.scrollTo(0, 0);
}

/** @param {api.Point[]} box Its two corners, or none. */
function show([low, high]) {
  if (!low) return;
  // The point between them says which way round the globe the box goes.
  camera.fit([low, [(low[0] + high[0]) / 2, low[1]], high]);
  camera.zoom(0.8);
  [wantedView, world.isTracking] = [null, false];
  wake();
}

/** @param {import("./world.js").Selection | null} zone */
function setZone(zone) {
  [world.zone, world.zoneId] = [zone, zone?.id ?? null];
  showZone(world, choose);
  form.show(zone);
  pointer.showHint();
}

async function refreshZone() {
  const [id, started] = [world.zoneId, performance.now()];
  if (id === null) return setZone(null);
  const zone = await api.zone(id);
  // An answer from before one of this tab's changes would take that change off the page again.
  if (id !== world.zoneId || (world.zone && !isSettledSince(started))) return;
  zoneDue = performance.now() + Math.max(ZONE_POLL_MS, REST * (performance.now() - started));
  setZone(zone ? { ...zone, id } : form.remainsOf(id));
}

function refreshSoon() {
  zoneDue = 0;
  wake();
}

/**
 * The new shape is shown at once, so that the next drag starts from it however slow the link is.
 * @param {import("./world.js").Selection} zone
 * @param {api.Query} from
 * @param {api.Query} to
 */
async function reshape(zone, from, to) {
  const shown = { ...zone, query: { ...zone.query, ...to } };
  if (to.radius !== from.radius) form.discard(zone.id, "radius");
  setZone(shown);
  try {
    await changes.edit(zone.id, { ...zone.query, ...from }, to);
  } catch (fault) {
    if (world.zone === shown) setZone(zone);
    toast(fault);
  }
  refreshSoon();
}

/**
 * @param {string} id
 * @param {string | null} tag
 */
async function remove(id, tag) {
  try {
    await changes.remove(id, tag);
    form.discard(id);
    if (world.zoneId === id) setZone(null);
  } catch (fault) {
    toast(fault);
  }
  refreshSoon();
}

async function loadSettings() {
  const loaded = await api.settings();
  camera.isGeo = loaded.space === "geo";
  document.body.classList.toggle("read-only", !loaded.can_write);
  for (const unit of document.querySelectorAll(".unit")) unit.textContent = camera.isGeo ? "(m)" : "";
  part("attribution").textContent = loaded.attribution;
  part("no-tiles").hidden = loaded.tiles !== null || !camera.isGeo;
  const record = camera.isGeo ? '{"id":"van-1","lon":13.4,"lat":52.52}' : '{"id":"van-1","x":10,"y":20}';
  const token = sessionStorage.getItem("token") === null ? "" : " -H 'Authorization: Bearer TOKEN'";
  part("first-report").textContent = `curl ${new URL("v1/records", location.href)}${token} -d '${record}'`;
  if (wantedView === "address") wantedView = readAddress(camera) ? null : "most";
  return loaded;
}

/** @param {api.Settings} known */
function fitView({ streets }) {
  const groups = [world.objects.map(({ to }) => to), world.queries.flatMap(({ query }) => world.box(query))];
  const points = groups.flatMap((group) => (wantedView === "most" ? withoutOutliers(group, camera) : group));
  camera.fit([...points, ...streets.flat()]);
  if (points.length > 0) wantedView = null;
}

/** Gives the milliseconds that the server took. */
async function refresh() {
  settings ??= await loadSettings();
  const [isWide, { selected, probe }, started] = [wantedView !== null, world, performance.now()];
  /** @type {Record<string, string>} */
  const wish = { digest: world.digest, after: `${seen.seq}`, density: "true" };
  if (!isWide) wish.bbox = camera.bbox().join();
  if (selected !== null) wish.selected = selected;
  if (filter !== "") wish.where = filter;
  const scene = await api.scene(wish);
  if (probe) probe.found = await api.search(probe.query).catch((fault) => (toast(fault), (world.probe = null), []));
  const took = performance.now() - started;
  // Another history numbers its events from the start.
  seen = { stream: scene.stream, seq: seen.seq > 0 && scene.stream !== seen.stream ? 0 : scene.seq };
  world.update(scene);
  panel.update(scene, world);
  if (selected === world.selected) showSelected(scene);
  part("welcome").hidden = scene.object_count + scene.query_count > 0 || pointer.tool !== "pan";
  if (isWide && wantedView !== null) fitView(settings);
  if (wantedView === null) writeAddress(camera);
  if (world.zoneId !== null && performance.now() > zoneDue) await refreshZone();
  return took;
}

/** @param {api.Scene} scene */
function showSelected(scene) {
  showObject(scene, world, choose);
  if (!seeksSelected || world.selected === null) return;
  const object = world.byId.get(world.selected);
  if (object) camera.lookAt(object.to);
  else toast(`${world.selected} is no longer there.`);
  [seeksSelected, wantedView] = [false, null];
}

async function poll() {
  for (let pause = POLL_MS; ;) {
    const woken = new Promise((resolve) => (wake = () => resolve(null)));
    if (!document.hidden) {
      const took = await refresh().catch(() => null);
      part("status").textContent = took === null ? "reconnecting" : "live";
      part("status").classList.toggle("live", took !== null);
      pause = Math.min(took === null ? 2 * pause : Math.max(POLL_MS, (REST / 4) * took), LONGEST_PAUSE_MS);
      if (took === null) settings = null;
    }
    await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, pause))]);
  }
}

/** @param {number} now */
function frame(now) {
  requestAnimationFrame(frame);
  const pen = canvas.getContext("2d");
  // While the server is away, the last picture stays.
  if (!pen || !settings) return;
  const tracked = world.isTracking && world.selected !== null && world.byId.get(world.selected);
  if (tracked) {
    const [left, top] = camera.toScreen(world.place(tracked, now));
    camera.pan((camera.width / 2 - left) / 10, (camera.height / 2 - top) / 10);
  }
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  paintBackdrop(pen, camera, settings);
  paintWorld(pen, world, pointer, now);
  paintScale(pen, camera);
}

function resize() {
  [camera.width, camera.height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [camera.width * devicePixelRatio, camera.height * devicePixelRatio];
}

/** @param {number} factor */
function zoom(factor) {
  camera.zoom(factor);
  wantedView = null;
  wake();
}

/** @param {api.Query} query */
function probeAround(query) {
  if (world.selected === null) return;
  [world.probe, world.isTracking] = [{ query: { follow: world.selected, ...query }, found: [] }, true];
  wake();
}

/** @param {Iterable<File>} files They go one by one, since each may have a question. */
async function importAll(files) {
  for (const file of [...files]) {
    const bbox = await changes.importFile(file);
    if (!bbox) continue;
    show([
      [bbox[0], bbox[1]],
      [bbox[2], bbox[3]],
    ]);
  }
}

async function applyFilter() {
  const text = JSON.stringify(parseFilter(input("filter").value)) ?? "";
  // It is tried once, so that a fault in it is told and does not look like a lost server.
  if (text !== "") await api.scene({ where: text, bbox: "0,0,0,0" });
  filter = text;
  wake();
}

const undoLast = () => undo().catch(toast).then(refreshSoon);

part("zoom-in").onclick = () => zoom(2);
part("zoom-out").onclick = () => zoom(0.5);
part("fit").onclick = () => ([wantedView, world.isTracking] = ["all", false]);
part("undo").onclick = undoLast;
part("card-close").onclick = () => choose.object(null, false);
part("zone-close").onclick = () => choose.zone(null, false);
part("zone-delete").onclick = () => form.zone && remove(form.zone.id, form.zone.tag);
part("editing").ontoggle = () => pointer.showHint();
part("export").onclick = () => changes.exportZones().catch(toast);
part("import").onclick = () => input("file").click();
input("file").onchange = () => importAll(input("file").files ?? []).then(() => (input("file").value = ""));
input("filter").oninput = () => input("filter").value === "" && applyFilter();
part("keep").onclick = () => {
  const query = world.probe?.query;
  if (query) changes.addNamed(query, `${query.k ? "nearest" : "near"}-${query.follow}`);
};
onSubmit("filter-form", applyFilter);
onSubmit("follow", () => probeAround({ radius: input("radius").valueAsNumber }));
onSubmit("nearest", () => probeAround({ k: input("k").valueAsNumber }));
document.onkeydown = (event) => {
  const isElsewhere = event.target instanceof HTMLInputElement || document.querySelector("dialog[open]");
  // A key that is held down would queue more undos than the user can follow.
  if (event.key === "z" && (event.ctrlKey || event.metaKey) && !event.repeat && !isElsewhere) undoLast();
};
window.onbeforeunload = (event) => {
  if (form.drafts.size > 0 || isBusy()) event.preventDefault();
};
document.ondragover =
  document.ondragleave =
  document.ondrop =
    (event) => {
      event.preventDefault();
      if (!settings?.can_write) return;
      part("stage").classList.toggle("dropping", event.type === "dragover");
      if (event.type === "drop") importAll(event.dataTransfer?.files ?? []);
    };
window.onhashchange = () => readAddress(camera) && zoom(1);
startFinder(choose);
resize();
new ResizeObserver(resize).observe(canvas);
requestAnimationFrame(frame);
poll();
