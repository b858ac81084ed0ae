// Joins the parts of the page: what is selected, where the camera looks, and the controls.

import * as api from "./api.js";
import { paintBackdrop, paintScale } from "./backdrop.js";
import { Camera } from "./camera.js";
import * as changes from "./changes.js";
import { find, input, onSubmit, part, setText, toast } from "./dom.js";
import { EventList } from "./events.js";
import { parseFilter } from "./filter.js";
import { startFinder } from "./finder.js";
import { ZoneForm } from "./form.js";
import { handlesOf } from "./handles.js";
import { isBusy, isSettledSince, undo } from "./history.js";
import { toJson } from "./json.js";
import { Labels } from "./labels.js";
import { moveInList } from "./lists.js";
import { ObjectCard } from "./object-card.js";
import { paintWorld } from "./paint.js";
import { Panel } from "./panel.js";
import { Pointer } from "./pointer.js";
import { Scenes } from "./scenes.js";
import { figure } from "./text.js";
import { Timeline } from "./timeline.js";
import { View } from "./view.js";
import { World, clockOf } from "./world.js";
import { ZoneCard } from "./zone-card.js";

const ZONE_POLL_MS = 1000;
const LONGEST_ZONE_PAUSE_MS = 10000;
/** The page waits this many times as long as a zone took, so that a busy server is asked less often. */
const ZONE_REST = 20;
const STATUS_MS = 500;

const canvas = find("map", HTMLCanvasElement);
const camera = new Camera();
const world = new World(camera);
const labels = new Labels();

/** @type {api.Settings | null} */
let settings = null;
let filter = "";
let zoneDue = 0;
/** A picture that stands still is painted only a few times a second, which spares a phone's battery. */
let needsPaint = true;
/** @type {Element | null} What had the focus before a card took it. */
let opener = null;

/** @type {import("./world.js").Chooser} */
const choose = {
  object(id, move) {
    select(id, move);
    if (id !== null) reveal("card", move !== "stay");
  },
  moment(t, id) {
    timeline.pauseAt(t);
    // The list of its stops stays where it is.
    if (id === world.selected) select(id, "there");
    else choose.object(id, "there");
  },
  async zone(id, move) {
    if (id !== world.zoneId) {
      [world.zoneId, world.zone, pointer.keyed] = [id, null, -1];
      form.show(null);
    }
    render();
    if (id !== null) reveal("zone", move !== "stay");
    await refreshZone().catch(toast);
    const query = id === world.zoneId ? world.zone?.query : undefined;
    if (!query || move === "stay") return;
    if (query.follow === undefined) return choose.area(world.box(query));
    select(query.follow, move);
    reveal("zone", false);
  },
  area(points) {
    view.show(points);
    refresh();
  },
};
const timeline = new Timeline(refresh);
const view = new View(world, refresh);
const panel = new Panel(choose, remove);
const events = new EventList(choose);
const objectCard = new ObjectCard(world, timeline, choose, render);
const zoneCard = new ZoneCard(world, timeline, choose, render);
const scenes = new Scenes(timeline, {
  wish() {
    /** @type {import("./scenes.js").Wish} */
    const wish = { density: "true" };
    if (view.wanted === null) wish.bbox = camera.bbox().join();
    if (world.selected !== null) wish.selected = world.selected;
    if (filter !== "") wish.where = filter;
    return wish;
  },
  lastSeq: () => events.seq,
  configured: configure,
  heard(scene, wish) {
    const { source } = events;
    if (source?.stream !== scene.stream || source.purges !== scene.purges) world.trails.clear();
    timeline.now = clockOf(scene);
    timeline.advance(world.at);
    panel.gauge(scene);
    events.update(scene, Number(wish.after));
    part("welcome").hidden = scene.object_count + scene.query_count > 0 || world.at !== null;
    if (world.zoneId !== null && performance.now() > zoneDue) refreshZone().catch(() => {});
  },
  shown(scene, wish) {
    const at = wish.at === undefined ? null : Number(wish.at);
    world.update(scene, at, at === null ? world.at === null : world.at !== null && timeline.playedAt !== null);
    if ((wish.selected ?? null) === world.selected) {
      world.details = scene.selected;
      if (at === timeline.moment) view.reachSelected();
    }
    panel.list(scene, world);
    view.settle(wish.bbox === undefined, settings?.streets ?? []);
  },
  settled: render,
});
const form = new ZoneForm({
  chosen(id) {
    find("editing", HTMLDetailsElement).open = true;
    choose.zone(id, "near");
  },
  saved(oldId, zone) {
    if (world.zoneId === oldId) setZone(zone);
    refresh();
  },
});
const pointer = new Pointer(canvas, camera, {
  picked(pixel, reach) {
    const object = world.pick(pixel, reach);
    const zone = object === null ? world.pickZone(pixel) : null;
    choose.object(object, "stay");
    // A click that misses a handle does not close a form with unsaved changes.
    if (zone !== null || !form.draft()) choose.zone(zone, "stay");
  },
  edit() {
    if (!world.zone || !settings?.can_write) return;
    find("editing", HTMLDetailsElement).open = true;
    input("zone-name").focus();
  },
  async drawn(query) {
    let number = 1;
    while (world.queries.some(({ id }) => id === `zone-${number}`)) number++;
    view.wanted = null;
    await changes.addNamed(query, `zone-${number}`);
    pointer.choose("pan");
    refresh();
  },
  reshaped(from, to) {
    pointer.sketch = null;
    if (world.zone) reshape(world.zone, from, to);
  },
  moved(isPan) {
    view.wanted = null;
    if (isPan) world.isTracking = false;
  },
  handles() {
    // A save may be a rename, after which a drag would go to a query that is gone.
    const isEditing = settings?.can_write && find("editing", HTMLDetailsElement).open && !form.draft()?.isSaving;
    const query = isEditing ? world.zone?.query : undefined;
    return query ? handlesOf(query, world.middle(query), camera) : [];
  },
});

/**
 * @param {string | null} id
 * @param {import("./world.js").Move} move
 */
function select(id, move) {
  if (id !== world.selected) [world.selected, world.details, world.probe] = [id, undefined, null];
  view.seek(move);
  objectCard.reset();
  refresh();
}

/** Brings the cards and the status up to date, and starts the reads that they lack. */
function render() {
  scenes.readPast();
  objectCard.show(scenes.epoch());
  zoneCard.show(scenes.epoch(), scenes.present?.reports ?? 0);
  const silent = world.objects.filter(({ age }) => world.isSilent(age)).length;
  setText(part("silent-count"), silent > 0 ? `${figure(silent)} silent in view` : "");
  showStatus();
}

function showStatus() {
  needsPaint = true;
  scenes.status.show(timeline, world, scenes.past.fault);
}

/** Also asks for the next scene at once. */
function refresh() {
  render();
  scenes.wake();
}

/**
 * @param {"card" | "zone"} card
 * @param {boolean} takesFocus It is false after a click on the map, whose keys then still work.
 */
function reveal(card, takesFocus) {
  part(card).scrollIntoView({ block: "start" });
  if (!takesFocus) return;
  opener = document.activeElement;
  part(`${card}-id`).focus({ preventScroll: true });
}

/** @param {"object" | "zone"} kind */
function closeCard(kind) {
  choose[kind](null, "stay");
  // On a phone, a field that got the focus back would bring up the keyboard.
  const back = opener instanceof HTMLButtonElement && opener.offsetParent !== null ? opener : canvas;
  back.focus({ preventScroll: true });
}

/** @param {import("./world.js").Selection | null} zone */
function setZone(zone) {
  [world.zone, world.zoneId] = [zone, zone?.id ?? null];
  form.show(zone);
  pointer.showHint();
  render();
}

async function refreshZone() {
  const [id, started] = [world.zoneId, performance.now()];
  if (id === null) return setZone(null);
  zoneDue = Infinity;
  try {
    const zone = await api.zone(id);
    // An answer from before one of this tab's changes would take that change off the page again.
    if (id !== world.zoneId || (world.zone && !isSettledSince(started))) return;
    setZone(zone ? { ...zone, id } : form.remainsOf(id));
  } finally {
    const pause = Math.min(Math.max(ZONE_POLL_MS, ZONE_REST * (performance.now() - started)), LONGEST_ZONE_PAUSE_MS);
    if (zoneDue === Infinity) zoneDue = performance.now() + pause;
  }
}

function refreshSoon() {
  zoneDue = 0;
  scenes.wake();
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

/** @param {api.Settings} loaded */
function configure(loaded) {
  settings = loaded;
  world.keepsTrails = !loaded.has_history;
  timeline.configure(loaded.has_history);
  input("zone-timezone").placeholder = loaded.timezone ?? "UTC";
  camera.isGeo = loaded.space === "geo";
  document.body.classList.toggle("read-only", !loaded.can_write);
  for (const unit of document.querySelectorAll(".unit")) unit.textContent = camera.isGeo ? "(m)" : "";
  part("attribution").textContent = loaded.attribution;
  part("no-tiles").hidden = loaded.tiles !== null || !camera.isGeo;
  const record = camera.isGeo ? '{"id":"van-1","lon":13.4,"lat":52.52}' : '{"id":"van-1","x":10,"y":20}';
  const token = sessionStorage.getItem("token") === null ? "" : " -H 'Authorization: Bearer TOKEN'";
  part("first-report").textContent = `curl ${new URL("v1/records", location.href)}${token} -d '${record}'`;
  view.open();
}

/** @param {number} now */
function frame(now) {
  requestAnimationFrame(frame);
  const pen = canvas.getContext("2d");
  if (!pen || !settings || !(needsPaint || world.isTracking || world.isGliding(now))) return;
  needsPaint = false;
  view.track(now);
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  paintBackdrop(pen, camera, settings);
  paintWorld(pen, world, pointer, labels, now);
  paintScale(pen, camera);
}

function measureBanner() {
  const [map, bar] = [canvas.getBoundingClientRect(), part("replay").getBoundingClientRect()];
  labels.banner = [bar.left - map.left, bar.top - map.top, bar.right - map.left, bar.bottom - map.top];
}

function resize() {
  needsPaint = true;
  [camera.width, camera.height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [camera.width * devicePixelRatio, camera.height * devicePixelRatio];
}

/** @param {Iterable<File>} files They go one by one, since each may have a question. */
async function importAll(files) {
  for (const file of [...files]) {
    const bbox = await changes.importFile(file);
    if (!bbox) continue;
    choose.area([
      [bbox[0], bbox[1]],
      [bbox[2], bbox[3]],
    ]);
  }
}

async function applyFilter() {
  const parsed = parseFilter(input("filter").value);
  const text = parsed ? toJson(parsed) : "";
  // It is tried once, so that a fault in it is told and does not look like a lost server.
  if (text !== "") await api.scene({ where: text, bbox: "0,0,0,0" });
  filter = text;
  refresh();
}

function applySilence() {
  const { value } = find("silence", HTMLSelectElement);
  localStorage.setItem("silence", value);
  world.silence = Number(value);
  render();
}

const undoLast = () => undo().catch(toast).then(refreshSoon);

part("zoom-in").onclick = () => view.zoom(2);
part("zoom-out").onclick = () => view.zoom(0.5);
part("fit").onclick = () => view.showAll();
part("undo").onclick = undoLast;
part("card-close").onclick = () => closeCard("object");
part("zone-close").onclick = () => closeCard("zone");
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
part("silence").onchange = applySilence;
document.onkeydown = (event) => {
  moveInList(event);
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
window.onhashchange = () => view.readAddress() && view.zoom(1);
document.onvisibilitychange = () => {
  scenes.status.resume();
  refresh();
};
for (const kind of ["pointermove", "pointerup", "click", "wheel", "keydown", "focusin", "focusout"]) {
  document.addEventListener(kind, () => (needsPaint = true), { passive: true });
}
window.ononline = () => scenes.wake();
find("silence", HTMLSelectElement).value = localStorage.getItem("silence") ?? "300";
applySilence();
startFinder(choose, timeline);
resize();
new ResizeObserver(resize).observe(canvas);
new ResizeObserver(measureBanner).observe(part("notices"));
requestAnimationFrame(frame);
setInterval(showStatus, STATUS_MS);
scenes.poll();
