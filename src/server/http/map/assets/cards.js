// The cards of the selected object and the selected query.

import { part, showFacts, showRows } from "./dom.js";
import { clock, describe, duration, figure } from "./text.js";

/**
 * @typedef {import("./world.js").World} World
 * @typedef {{object: (id: string | null, goesThere: boolean) => void,
 *   zone: (id: string | null, goesThere: boolean) => void}} Chooser
 */

const SHAPE_KEYS = ["rect", "center", "geometry", "union"];

/**
 * @param {import("./api.js").Scene} scene
 * @param {World} world
 * @param {Chooser} choose
 */
export function showObject({ selected, clock: now }, world, choose) {
  const object = world.selected === null ? undefined : world.byId.get(world.selected);
  part("card").hidden = !(selected && object);
  if (!selected || !object) return;
  /** @type {[string, unknown][]} */
  const facts = [["position", object.to.map((value) => Number(value.toFixed(5))).join(", ")]];
  if (selected.t !== null) facts.push(["reported", `${clock(selected.t)}, ${duration((now ?? 0) - selected.t)} ago`]);
  part("card-id").textContent = object.id;
  showFacts("card-facts", [...facts, ...Object.entries(selected.attrs)]);
  showRows(
    "card-zones",
    selected.queries.map((id) => ({ name: id, note: "is in it", act: () => choose.zone(id, true) })),
  );
  part("probe").hidden = !world.probe;
  const [near, unit] = [world.probe?.found ?? [], world.camera.isGeo ? " m" : ""];
  part("probe-note").textContent = `${near.length} near it`;
  showRows(
    "neighbours",
    near.slice(0, 50).map(({ id, distance }) => ({
      name: id,
      note: `${Number(distance.toPrecision(3))}${unit}`,
      act: () => choose.object(id, true),
    })),
  );
}

/**
 * @param {World} world
 * @param {Chooser} choose
 */
export function showZone({ zone, clock: now }, choose) {
  part("zone").hidden = !zone;
  if (!zone) return;
  const { id, query, size, members, known_since } = zone;
  part("zone-id").textContent = id;
  const options = Object.entries(query).filter(([key]) => !SHAPE_KEYS.includes(key));
  const listed = members.length < size ? `, of which ${members.length} are listed` : "";
  showFacts("zone-facts", [["kind", describe(query)], ...options, ["members", `${figure(size)}${listed}`]]);
  /** @param {number | null} since */
  const stay = (since) => {
    if (now === null) return "";
    if (since !== null) return `for ${duration(now - since)}`;
    return known_since === null ? "" : `for over ${duration(now - known_since)}`;
  };
  showRows(
    "members",
    members.map((member) => ({
      name: member.focal ? `${member.id} near ${member.focal}` : member.id,
      note: stay(member.since),
      act: () => choose.object(member.id, true),
    })),
  );
}
