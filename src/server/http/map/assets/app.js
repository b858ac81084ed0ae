// Asks the server for a scene a few times a second, paints every frame, and wires up the controls.

import * as api from "./api.js";
import { paintBackdrop, paintScale } from "./backdrop.js";
import { Camera, round } from "./camera.js";
import { find, input, onSubmit, part, toast } from "./dom.js";
import { paintWorld } from "./paint.js";
import { Panel } from "./panel.js";
import { Pointer } from "./pointer.js";
import { World } from "./world.js";

const POLL_MS = 250;
const LONGEST_RETRY_MS = 3000;

const canvas = find("map", HTMLCanvasElement);
const camera = new Camera();
const world = new World(camera);
const panel = new Panel((id) => api.cancel(id).then(() => toast(`Deleted ${id}`), toast));
const pointer = new Pointer(canvas, camera, {
  picked: (pixel) => select(world.pick(pixel)),
  drawn: name,
  panned: () => ([world.isTracking, wantsFit] = [false, false]),
});

/** @type {api.Settings | null} */
let settings = null;
/** Holds until there has been something to show, or the user has taken the camera. */
let wantsFit = true;
let seen = { stream: "", seq: 0 };

/** @param {string | null} id */
function select(id) {
  [world.selected, world.isTracking] = [id, false];
  input("radius").value = `${round(camera.length(110))}`;
}

/** @param {api.Query} query */
function name(query) {
  const dialog = find("naming", HTMLDialogElement);
  let number = 1;
  while (world.queries.some(({ id }) => id === `zone-${number}`)) number++;
  [input("name").value, part("name-fault").textContent, wantsFit] = [`zone-${number}`, "", false];
  dialog.onclose = () => pointer.choose("pan");
  part("name-cancel").onclick = () => dialog.close();
  onSubmit("name-form", async () => {
    try {
      if (await api.exists(input("name").value)) throw new Error("A query has this name already.");
      await api.register(input("name").value, query);
      dialog.close();
    } catch (fault) {
      part("name-fault").textContent = fault instanceof Error ? fault.message : `${fault}`;
    }
  });
  dialog.showModal();
  input("name").select();
}

/**
 * @param {string} prefix
 * @param {api.Query} query
 */
function watchSelected(prefix, query) {
  if (world.selected === null) return;
  world.isTracking = true;
  api.register(`${prefix}-${world.selected}`, { follow: world.selected, ...query }).catch(toast);
}

/** @param {File} file */
async function add(file) {
  try {
    const { registered, bbox, warnings } = await api.upload(file);
    toast([`${file.name}: added ${registered} ${registered === 1 ? "query" : "queries"}`, ...warnings].join("\n"));
    if (!bbox) return;
    camera.fit([
      [bbox[0], bbox[1]],
      [(bbox[0] + bbox[2]) / 2, bbox[1]],
      [bbox[2], bbox[3]],
    ]);
    wantsFit = false;
  } catch (fault) {
    toast(new Error(`${file.name}: ${fault instanceof Error ? fault.message : fault}`));
  }
}

async function refresh() {
  if (!settings) {
    settings = await api.settings();
    camera.isGeo = settings.space === "geo";
    part("unit").textContent = camera.isGeo ? "m" : "";
    part("attribution").textContent = settings.attribution;
  }
  const isWide = wantsFit;
  /** @type {Record<string, string>} */
  const wish = { digest: world.digest, after: `${seen.seq}` };
  if (!isWide) wish.bbox = camera.bbox().join();
  if (world.selected !== null) wish.selected = world.selected;
  const scene = await api.scene(wish);
  // Another history numbers its events from the start.
  seen = { stream: scene.stream, seq: seen.seq > 0 && scene.stream !== seen.stream ? 0 : scene.seq };
  world.update(scene);
  panel.update(scene, world);
  if (isWide && wantsFit) {
    camera.fit([...world.extent(), ...settings.streets.flat()]);
    wantsFit = world.extent().length === 0;
  }
}

async function poll() {
  for (let pause = POLL_MS; ; await new Promise((resolve) => setTimeout(resolve, pause))) {
    if (document.hidden) continue;
    const isLive = await refresh().then(
      () => true,
      () => false,
    );
    part("status").textContent = isLive ? "live" : "reconnecting";
    part("status").classList.toggle("live", isLive);
    pause = isLive ? POLL_MS : Math.min(2 * pause, LONGEST_RETRY_MS);
    if (!isLive) settings = null;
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
  paintWorld(pen, world, pointer.sketch, now);
  paintScale(pen, camera);
}

function resize() {
  [camera.width, camera.height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [camera.width * devicePixelRatio, camera.height * devicePixelRatio];
}

/** @param {number} factor */
function zoom(factor) {
  camera.zoom(factor);
  wantsFit = false;
}

part("zoom-in").onclick = () => zoom(2);
part("zoom-out").onclick = () => zoom(0.5);
canvas.addEventListener("wheel", () => zoom(1));
part("fit").onclick = () => ([wantsFit, world.isTracking] = [true, false]);
part("card-close").onclick = () => select(null);
onSubmit("follow", () => watchSelected("near", { radius: input("radius").valueAsNumber }));
onSubmit("nearest", () => watchSelected("nearest", { k: input("k").valueAsNumber }));
document.ondragover =
  document.ondragleave =
  document.ondrop =
    (event) => {
      event.preventDefault();
      part("stage").classList.toggle("dropping", event.type === "dragover");
      if (event.type === "drop") [...(event.dataTransfer?.files ?? [])].forEach(add);
    };
resize();
new ResizeObserver(resize).observe(canvas);
requestAnimationFrame(frame);
poll();
