// Since when each member of the selected zone has been in it.
//
// Its enter tells that, unless the event is no longer kept, or only says when the zone was drawn. So the history is asked
// once about those that are there when the zone is selected, and again only for a member of whom nothing is known.

import * as api from "./api.js";
import { Lookup, gently } from "./lookup.js";

/** @param {api.Member} member */
const keyOf = ({ id, focal }) => JSON.stringify([id, focal]);

export class Stays {
  /** @type {Map<string, api.Member>} The members as they were when the history was asked. */
  known = new Map();
  subject = "";
  needsHistory = true;

  /** @param {() => void} changed */
  constructor(changed) {
    /** @type {Lookup<api.Members>} */
    this.lookup = new Lookup((found) => {
      if (found) [this.known, this.needsHistory] = [new Map(found.members.map((it) => [keyOf(it), it])), false];
      changed();
    }, gently);
  }

  /**
   * @param {import("./world.js").Selection | null} zone It is null if there is nothing to ask the history.
   * @param {unknown} epoch
   */
  follow(zone, epoch) {
    const subject = JSON.stringify([zone?.id, zone?.tag, epoch]);
    if (subject !== this.subject) {
      [this.subject, this.known, this.needsHistory] = [subject, new Map(), true];
      this.lookup.forget();
    }
    if (!zone) return;
    const present = new Map(zone.members.map((member) => [keyOf(member), member]));
    for (const [key, { since }] of this.known) {
      // One that has left or has come anew is on another stay.
      const member = present.get(key);
      if (!member || (member.since !== null && member.since !== since)) this.known.delete(key);
    }
    const unknown = zone.members.filter((member) => member.since === null && !this.known.has(keyOf(member)));
    if (!this.needsHistory && unknown.length === 0) return;
    this.lookup.want(subject, unknown.map(keyOf), (signal) => api.members(zone.id, null, signal));
  }

  /**
   * @param {api.Member} member
   * @returns {api.Arrival | null}
   */
  startOf(member) {
    const { arrival, since } = this.known.get(keyOf(member)) ?? member;
    // An enter is the earlier of the two if the history has lost the start of the stay.
    if (since !== null && !(arrival && arrival.t < since)) return { t: since, is_first_seen: false };
    return arrival ?? null;
  }
}
