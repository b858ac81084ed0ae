// Asks the server for a scene a few times a second. During a replay it goes on asking for an empty one, which brings the
// clock and the events and shows that the server is there, while the past is read at its own pace.

import * as api from "./api.js";
import { Lookup } from "./lookup.js";
import { Status } from "./status.js";

/**
 * @typedef {Record<string, string>} Wish The parameters of a scene.
 * @typedef {object} Listener
 * @property {() => Wish} wish Gives what the map is to show.
 * @property {() => number} lastSeq Gives the `seq` after which events are wanted.
 * @property {(settings: api.Settings) => void} configured
 * @property {(scene: api.Scene, wish: Wish) => void} heard It is given each scene of the present.
 * @property {(scene: api.Scene, wish: Wish) => void} shown It is given each scene that is to be drawn.
 * @property {() => void} settled It is called once a request has been dealt with.
 */

const POLL_MS = 250;
const LONGEST_PAUSE_MS = 3000;
/** The page waits this many times as long as the server took, so that a busy server is asked less often. */
const REST = 5;

/**
 * The server leaves out the shapes of the queries if an earlier scene had the same.
 * @param {Wish} wish
 * @param {api.Scene | null | undefined} earlier
 * @param {AbortSignal} [signal]
 */
async function load(wish, earlier, signal) {
  const scene = await api.scene({ ...wish, digest: earlier?.digest ?? "" }, signal);
  return { ...scene, queries: scene.queries ?? earlier?.queries ?? [] };
}

export class Scenes {
  status = new Status();
  /** @type {api.Scene | null} The last scene of the present. */
  present = null;
  needsSettings = true;
  /** Ends the pause before the next scene. */
  wake = () => {};

  /**
   * @param {import("./timeline.js").Timeline} timeline
   * @param {Listener} tell
   */
  constructor(timeline, tell) {
    this.timeline = timeline;
    this.tell = tell;
    /** @type {Lookup<{scene: api.Scene, wish: Wish}>} */
    this.past = new Lookup(
      (past) => {
        if (past) tell.shown(past.scene, past.wish);
        tell.settled();
      },
      () => 0,
    );
  }

  /** When it changes, nothing that has been read of the past may be shown any longer. */
  epoch() {
    return [this.present?.stream, this.present?.purges];
  }

  readPast() {
    if (this.timeline.moment === null) return this.past.forget();
    const wish = { ...this.tell.wish(), at: `${this.timeline.moment}` };
    this.past.want(this.epoch(), [wish, this.present?.revision], async (signal) => ({
      scene: await load(wish, this.past.value?.scene, signal),
      wish,
    }));
  }

  /** Gives the milliseconds that the server took. */
  async readPresent() {
    if (this.needsSettings) this.tell.configured(await api.settings());
    const [isLive, started] = [this.timeline.moment === null, performance.now()];
    const wish = { ...(isLive ? this.tell.wish() : { bbox: "0,0,0,0" }), after: `${this.tell.lastSeq()}` };
    const scene = await load(wish, this.present);
    const took = performance.now() - started;
    // Another stream may be that of a server with other flags.
    this.needsSettings = this.present !== null && scene.stream !== this.present.stream;
    this.present = scene;
    this.tell.heard(scene, wish);
    if (isLive && this.timeline.moment === null) this.tell.shown(scene, wish);
    return took;
  }

  async poll() {
    for (let pause = POLL_MS; ;) {
      const woken = new Promise((resolve) => (this.wake = () => resolve(null)));
      if (!document.hidden) {
        try {
          const took = await this.readPresent();
          pause = Math.min(Math.max(POLL_MS, REST * took), LONGEST_PAUSE_MS);
          this.status.answered(took, pause);
        } catch (fault) {
          [pause, this.needsSettings] = [Math.min(2 * pause, LONGEST_PAUSE_MS), true];
          this.status.failed(fault);
        }
        this.tell.settled();
      }
      await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, pause))]);
    }
  }
}
