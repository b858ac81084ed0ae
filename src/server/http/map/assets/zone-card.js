// The card of the selected query: what it is, who is in it, and who has been.

import * as api from "./api.js";
import { download, find, part, setText, showFacts, toast } from "./dom.js";
import { formatFilter } from "./filter.js";
import { showRows } from "./lists.js";
import { Lookup, gently } from "./lookup.js";
import { formatSchedule } from "./schedule.js";
import { Stays } from "./stays.js";
import { counted, describe, duration, figure, spanText, timeText } from "./text.js";

/** @typedef {import("./world.js").Selection} Selection */

/** The shape is on the map, and the time zone stands beside the schedule. */
const UNLISTED_KEYS = ["rect", "center", "geometry", "union", "timezone"];
/** @type {Record<string, string>} What is said of a visit that did not end with the object driving out. */
const ENDS = { left: "", open: " so far", lost: ", then lost" };

/**
 * @param {api.Query} query
 * @returns {[string, unknown][]}
 */
function optionsOf(query) {
  const options = Object.entries(query).filter(([key]) => !UNLISTED_KEYS.includes(key));
  return options.map(([key, value]) => {
    if (key === "where") return ["only", formatFilter(query.where)];
    if (key === "each") return [key, formatFilter(query.each) || "object"];
    if (key === "schedule") return [key, `${formatSchedule(query.schedule)} (${query.timezone ?? "UTC"})`];
    return [key, (key === "from" || key === "until") && typeof value === "number" ? timeText(value) : value];
  });
}

/**
 * @param {string} id
 * @param {string | null | undefined} focal
 */
const nameOf = (id, focal) => (focal ? `${id} near ${focal}` : id);

/**
 * @param {api.Visit} visit
 * @param {number} now
 */
function describeVisit({ entered, seconds, start, end }, now) {
  // It was inside at its first report in the span or after a break, so it may have come earlier.
  const when = `${start === "entered" ? "" : "there by "}${timeText(entered, now)}`;
  return `${when}, ${duration(seconds)}${ENDS[end] ?? `, ${end}`}`;
}

export class ZoneCard {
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
    this.stays = new Stays(changed);
    /** @type {Lookup<api.Members>} */
    this.pastMembers = new Lookup(changed, (took) => took);
    /** @type {Lookup<api.Visits>} */
    this.visits = new Lookup(changed, gently);
    part("visits-csv").onclick = () => this.downloadVisits().catch(toast);
  }

  /**
   * @param {unknown} epoch
   * @param {number} reports How many the server has had. Each may change the visits.
   */
  show(epoch, reports) {
    const { zone, zoneId, queries } = this.world;
    this.read(epoch, reports);
    part("zone").hidden = zoneId === null;
    if (zoneId === null) return;
    setText(part("zone-id"), zoneId);
    part("zone-body").hidden = !zone;
    const isActive = queries.find(({ id }) => id === zoneId)?.answer.is_active ?? true;
    setText(part("zone-state"), !zone ? "Loading…" : isActive ? "" : "Not active at this time.");
    if (!zone) return;
    this.showMembers(zone);
    part("zone-past").hidden = Boolean(zone.query.k) || zone.tag === null;
    this.showVisits();
  }

  /**
   * @param {unknown} epoch
   * @param {number} reports
   */
  read(epoch, reports) {
    const [{ zone, at }, { timeline }] = [this.world, this];
    const stored = timeline.hasHistory && zone?.tag ? zone : null;
    // A nearest list has neither stays nor visits.
    const ranged = stored?.query.k ? null : stored;
    const span = timeline.span();
    this.stays.follow(at === null ? ranged : null, epoch);
    if (!stored || at === null) this.pastMembers.forget();
    else this.pastMembers.want([stored.id, stored.tag, epoch], at, (signal) => api.members(stored.id, at, signal));
    if (!ranged) return this.visits.forget();
    const subject = [ranged.id, ranged.tag, timeline.choice(), epoch];
    this.visits.want(subject, timeline.moment === null ? reports : span, (signal) =>
      api.visits(ranged.id, span, signal),
    );
  }

  /** @param {Selection} zone */
  showMembers(zone) {
    const { world } = this;
    const found = world.at === null ? zone : this.pastMembers.value;
    let count = this.pastMembers.fault ?? "loading…";
    if (found && this.pastMembers.fault === null) {
      const listed = found.members.length < found.size ? `, of which ${found.members.length} are listed` : "";
      const when = found.at === null ? "" : ` at ${timeText(found.at, this.timeline.now)}`;
      count = `${figure(found.size)}${when}${listed}`;
    }
    showFacts("zone-facts", [["kind", describe(zone.query)], ...optionsOf(zone.query), ["members", count]]);
    const rows = (found?.members ?? []).map((member) => {
      const age = member.age ?? world.byId.get(member.id)?.age ?? 0;
      const notes = [zone.query.k ? "" : this.stayOf(member, found?.at ?? world.time), world.isSilent(age) && "silent"];
      return {
        name: nameOf(member.id, member.focal),
        note: notes.filter(Boolean).join(", "),
        isFaint: world.isSilent(age),
        act: () => this.choose.object(member.id, "there"),
      };
    });
    showRows("members", rows);
  }

  /**
   * @param {api.Member} member
   * @param {number} now
   */
  stayOf(member, now) {
    const start = this.stays.startOf(member);
    if (start) return `for ${duration(now - start.t)}${start.is_first_seen ? ", since first seen" : ""}`;
    return this.stays.lookup.running ? "…" : "entry time unknown";
  }

  showVisits() {
    const [{ value, fault }, { timeline, choose }] = [this.visits, this];
    let note = fault ?? "Loading…";
    if (value && fault === null) {
      const listed = value.visits.length < value.count ? `, of which the latest ${value.visits.length} are listed` : "";
      note = `${spanText(timeline.span(), timeline.now)}: ${counted(value.count, "visit")}${listed}.`;
    }
    setText(part("visits-note"), note);
    part("visits-note").classList.toggle("fault", fault !== null);
    const rows = (value?.visits ?? []).map((visit) => ({
      key: JSON.stringify([visit.object, visit.focal, visit.entered]),
      name: nameOf(visit.object, visit.focal),
      note: describeVisit(visit, timeline.now),
      act: () => choose.moment(visit.entered, visit.object),
    }));
    showRows("visits", rows);
  }

  async downloadVisits() {
    const [id, button] = [this.world.zoneId, find("visits-csv", HTMLButtonElement)];
    if (id === null) return;
    button.disabled = true;
    try {
      download(await api.visitsAsCsv(id, this.timeline.span()), `visits-${id.replace(/[^\p{L}\p{N}]+/gu, "-")}.csv`);
    } finally {
      button.disabled = false;
    }
  }
}
