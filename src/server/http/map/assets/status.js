// Says whether the picture is live, a replay, or out of date. All of it stands where no scrolling can hide it.

import { isAskingForToken } from "./api.js";
import { messageOf, part, setText } from "./dom.js";
import { duration, timeText } from "./text.js";

/** A picture is not live if its scene took longer than this, or if the next one is this much overdue. */
const GRACE_MS = 3000;

/** The times here are by the calendar, since `performance.now` may stand still while a phone sleeps. */
export class Status {
  /** @type {number | null} */
  answeredAt = null;
  dueAt = Date.now();
  took = 0;
  /** Whether the page has yet to get a scene, since it was opened or since it was last hidden. */
  isConnecting = true;
  /** @type {string | null} */
  fault = null;

  /**
   * @param {number} took
   * @param {number} pause Until the next request.
   */
  answered(took, pause) {
    [this.answeredAt, this.dueAt, this.took, this.fault] = [Date.now(), Date.now() + pause, took, null];
    this.isConnecting = false;
  }

  /** A hidden page asks for nothing, so its picture is old through no fault of the server. */
  resume() {
    [this.dueAt, this.isConnecting] = [Date.now(), true];
  }

  /** @param {unknown} fault */
  failed(fault) {
    this.fault = messageOf(fault);
  }

  /** @returns {{word: string, notice: string, isStale: boolean} | null} */
  trouble() {
    if (isAskingForToken()) {
      this.dueAt = Date.now();
      return { word: "no token", notice: "", isStale: true };
    }
    const age = this.answeredAt === null ? null : duration((Date.now() - this.answeredAt) / 1000);
    const since = age === null ? "" : ` The map has not been updated for ${age}.`;
    if (this.fault !== null) {
      return { word: "reconnecting", notice: `${this.fault.replace(/\.?$/, ".")}${since}`, isStale: true };
    }
    if (Date.now() > this.dueAt + GRACE_MS) {
      return { word: "no answer", notice: `The server is not answering.${since}`, isStale: true };
    }
    if (this.isConnecting) return { word: "connecting", notice: "", isStale: true };
    if (this.took <= GRACE_MS) return null;
    const notice = `The server or the link is slow. The map is about ${duration(this.took / 1000)} behind.`;
    return { word: "delayed", notice, isStale: false };
  }

  /**
   * @param {import("./timeline.js").Timeline} timeline
   * @param {import("./world.js").World} world
   * @param {string | null} pastFault Why the wanted moment could not be read.
   */
  show({ moment, playedAt }, { at, inView }, pastFault) {
    const [trouble, isReplay, isSwitching] = [this.trouble(), moment !== null, (moment === null) !== (at === null)];
    const word = trouble?.word ?? (isReplay ? "replay" : isSwitching ? "connecting" : "live");
    setText(part("status"), word);
    part("status").className = word === "live" || word === "replay" ? word : "";
    setText(part("outage"), trouble?.notice || (pastFault === null ? "" : `The past could not be read: ${pastFault}`));
    document.body.classList.toggle("stale", Boolean(trouble?.isStale) || isSwitching || pastFault !== null);
    document.body.classList.toggle("replaying", isReplay);
    if (moment === null) return;
    // The large time is always that of the picture, and not the one that is on its way.
    const isLoading = at === null || (at !== moment && playedAt === null);
    const note = inView === 0 ? "No object in view then" : "Zones are as they are now";
    setText(part("moment"), at === null ? "Replay" : `Replay of ${timeText(at)}`);
    setText(part("moment-note"), isLoading ? `Loading ${timeText(moment)}…` : note);
  }
}
