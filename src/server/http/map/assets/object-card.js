// The card of the selected object: what it last reported, its track, and who is near it.

import * as api from "./api.js";
import { round } from "./camera.js";
import { input, onSubmit, part, setText, showFacts, toast } from "./dom.js";
import { showRows } from "./lists.js";
import { Lookup, gently } from "./lookup.js";
import { counted, duration, spanText, timeText } from "./text.js";
import { breaksOf, pointsOf } from "./track.js";

const MOST_NEIGHBOURS = 50;
/** Of the stops and breaks, the latest so many are listed. */
const MOST_PAUSES = 200;
const PROBE_MS = 250;

export class ObjectCard {
  /**
   * @param {import("./world.js").World} world
   * @param {import("./timeline.js").Timeline} timeline
   * @param {import("./world.js").Chooser} choose
   * @param {() => void} changed
   */
  constructor(world, timeline, choose, changed) {
    this.world = world;
    this.timeline = timeline;
    this.choose = choose;
    /** @type {Lookup<api.Track>} */
    this.track = new Lookup(changed, gently);
    /** @type {Lookup<api.Neighbour[]>} */
    this.neighbours = new Lookup(changed, (took) => Math.max(PROBE_MS, took));
    /** @param {api.Query} query */
    const probe = (query) => {
      if (world.selected === null) return;
      [world.probe, world.isTracking] = [{ query: { follow: world.selected, ...query }, found: [] }, true];
      changed();
    };
    onSubmit("follow", () => probe({ radius: input("radius").valueAsNumber }));
    onSubmit("nearest", () => probe({ k: input("k").valueAsNumber }));
    part("track-fit").onclick = () => world.track && choose.area(pointsOf(world.track));
    part("track-last").onclick = () => {
      const last = world.details?.t ?? null;
      if (last !== null) timeline.setSpan([last - timeline.length, last]);
    };
  }

  /** Suggests a radius that suits the view. */
  reset() {
    input("radius").value = `${round(this.world.camera.length(110))}`;
  }

  /** @param {unknown} epoch */
  show(epoch) {
    const { selected } = this.world;
    this.readTrack(epoch);
    this.readNeighbours();
    part("card").hidden = selected === null;
    if (selected === null) return;
    setText(part("card-id"), selected);
    this.showReport(selected);
    this.showTrack();
    this.showNeighbours();
  }

  /** @param {unknown} epoch */
  readTrack(epoch) {
    const { world, timeline } = this;
    const [id, span] = [timeline.hasHistory ? world.selected : null, timeline.span()];
    if (id === null) this.track.forget();
    else {
      const version = timeline.moment === null ? [world.details?.t, world.byId.get(id)?.to] : span;
      this.track.want([id, timeline.choice(), epoch], version, (signal) => api.track(id, span, signal));
    }
    world.track = this.track.value;
  }

  readNeighbours() {
    const { probe, at, arrived } = this.world;
    if (!probe) return this.neighbours.forget();
    const query = at === null ? probe.query : { ...probe.query, at };
    this.neighbours.want([probe.query, at === null], at ?? arrived, (signal) => api.search(query, signal));
    probe.found = this.neighbours.value ?? [];
    if (this.neighbours.fault === null) return;
    toast(new Error(this.neighbours.fault));
    this.world.probe = null;
  }

  /** @param {string} id */
  showReport(id) {
    const { world, choose } = this;
    const [{ details }, object] = [world, world.byId.get(id)];
    let note = "";
    if (details === undefined) note = "Loading…";
    else if (!details || !object) note = world.at === null ? "Not on the map now." : "Not on the map at this moment.";
    else if (world.isSilent(object.age)) note = `Silent for ${duration(object.age)}.`;
    setText(part("card-note"), note);
    part("follow").hidden = part("nearest").hidden = details === null;
    /** @type {[string, unknown][]} */
    const facts = [];
    if (details && object) {
      const { t, attrs } = details;
      facts.push(["position", object.to.map((value) => Number(value.toFixed(5))).join(", ")]);
      const ago = `${duration(t === null ? object.age : world.time - t)} ${world.at === null ? "ago" : "before"}`;
      facts.push(["reported", t === null ? ago : `${timeText(t, world.time)}, ${ago}`], ...Object.entries(attrs));
    }
    showFacts("card-facts", facts);
    const relation = world.at === null ? "is in it" : "was in it";
    showRows(
      "card-zones",
      (details?.queries ?? []).map((zone) => ({ name: zone, note: relation, act: () => choose.zone(zone, "near") })),
    );
  }

  showTrack() {
    const [{ value: track, fault }, { timeline, world }] = [this.track, this];
    const isEmpty = track?.pieces.length === 0;
    let note = fault ?? "Loading…";
    if (track && fault === null) note = `${spanText(timeline.span(), timeline.now)}: ${summaryOf(track)}`;
    setText(part("track-note"), note);
    part("track-note").classList.toggle("fault", fault !== null);
    part("track-fit").hidden = !track || isEmpty;
    part("track-last").hidden = !isEmpty || (world.details?.t ?? Infinity) >= timeline.span()[0];
    showRows("pauses", track ? this.pausesOf(track) : []);
  }

  /**
   * A row for each stop and each break, which takes the replay to it.
   * @param {api.Track} track
   */
  pausesOf(track) {
    const { timeline, choose } = this;
    const stops = track.stops.map(({ arrived, seconds }) => ({ kind: "Stopped", t: arrived, seconds }));
    const breaks = breaksOf(track).map(({ t, seconds }) => ({ kind: "No reports", t, seconds }));
    const latest = [...stops, ...breaks].sort((a, b) => b.t - a.t).slice(0, MOST_PAUSES);
    return latest.map(({ kind, t, seconds }) => ({
      key: `${kind} ${t}`,
      name: `${kind} for ${duration(seconds)}`,
      note: timeText(t, timeline.now),
      act: () => choose.moment(t, this.world.selected),
    }));
  }

  showNeighbours() {
    const { probe, camera } = this.world;
    const [near, unit] = [probe?.found ?? [], camera.isGeo ? " m" : ""];
    const listed = near.length > MOST_NEIGHBOURS ? `, ${MOST_NEIGHBOURS} listed` : "";
    part("probe").hidden = !probe;
    setText(part("probe-note"), this.neighbours.value ? `${near.length} near it${listed}` : "Loading…");
    showRows(
      "neighbours",
      near.slice(0, MOST_NEIGHBOURS).map(({ id, distance }) => ({
        name: id,
        note: `${Number(distance.toPrecision(3))}${unit}`,
        act: () => this.choose.object(id, "there"),
      })),
    );
  }
}

/** @param {api.Track} track */
function summaryOf({ pieces, piece_count, stops, stop_count }) {
  if (pieces.length === 0) return "no reports.";
  const reports = pieces.reduce((sum, { fixes }) => sum + fixes, 0);
  const counts = [counted(reports, "report")];
  if (stop_count > 0) counts.push(counted(stop_count, "stop"));
  if (piece_count > 1) counts.push(counted(piece_count - 1, "break"));
  const sentences = [`${counts.join(", ")}.`];
  if (pieces.length < piece_count || stops.length < stop_count) sentences.push("Only the latest are drawn.");
  if (stop_count + piece_count - 1 > MOST_PAUSES) sentences.push(`The latest ${MOST_PAUSES} are listed.`);
  return sentences.join(" ");
}
