// The form of the selected query. What is typed into it stays, query by query, until it is saved or discarded.

import { edit, nameFrom } from "./changes.js";
import { find, input, onSubmit, part, toast } from "./dom.js";
import { formatFilter, parseFilter, rememberSpelling } from "./filter.js";
import { showRows } from "./lists.js";
import { formatSchedule, parseSchedule } from "./schedule.js";

/**
 * @typedef {import("./api.js").Query} Query
 * @typedef {import("./world.js").Selection} Selection
 * @typedef {typeof FIELDS[number]} Field
 * @typedef {{text: string, over: Query}} Entry It has the query as it was shown when the typing began.
 * @typedef {{zone: Selection, typed: Map<Field, Entry>, isSaving: boolean}} Draft
 * @typedef {{chosen: (id: string) => void, saved: (oldId: string, zone: Selection) => void}} Listener
 */

const FIELDS = /** @type {const} */ (["name", "radius", "dwell", "margin", "where", "schedule", "timezone"]);

/**
 * @param {Selection} zone
 * @param {Field} field
 */
function textOf({ id, query }, field) {
  if (field === "name") return id;
  if (field === "schedule") return formatSchedule(query.schedule);
  return field === "where" ? formatFilter(query.where) : `${query[field] ?? ""}`;
}

/**
 * @param {Exclude<Field, "name">} field
 * @param {string} text
 */
function valueOf(field, text) {
  if (text.trim() === "") return undefined;
  if (field === "where") return parseFilter(text);
  if (field === "schedule") return parseSchedule(text);
  return field === "timezone" ? text.trim() : Number(text);
}

/**
 * The options that were typed, and what each was before. Those that were not touched are not sent.
 * @param {Map<Field, Entry>} typed
 */
function optionsOf(typed) {
  /** @type {Record<string, unknown>[]} */
  const [from, to] = [{}, {}];
  for (const [field, { text, over }] of typed) {
    if (field === "name") continue;
    from[field] = over[field];
    to[field] = valueOf(field, text);
  }
  return { from, to };
}

export class ZoneForm {
  /** @type {Map<string, Draft>} */
  drafts = new Map();
  /** @type {Selection | null} */
  zone = null;

  /** @param {Listener} tell */
  constructor(tell) {
    this.tell = tell;
    for (const field of FIELDS) input(`zone-${field}`).oninput = () => this.keep(field);
    part("zone-discard").onclick = () => this.zone && this.discard(this.zone.id);
    part("timezones").append(...Intl.supportedValuesOf("timeZone").map((name) => new Option(name)));
    onSubmit("zone-form", () => this.save());
  }

  /** Of the query that is shown, if something is typed for it. */
  draft() {
    return this.zone ? this.drafts.get(this.zone.id) : undefined;
  }

  /** @param {Selection | null} zone */
  show(zone) {
    if (zone?.id !== this.zone?.id) find("zone-form", HTMLFormElement).reset();
    this.zone = zone;
    if (zone) this.fill(zone);
    const others = [...this.drafts.keys()].filter((id) => id !== zone?.id);
    showRows(
      "drafts",
      others.map((id) => ({ name: id, note: "has unsaved changes", act: () => this.tell.chosen(id) })),
    );
  }

  /** @param {Selection} zone */
  fill(zone) {
    const draft = this.drafts.get(zone.id);
    if (draft) draft.zone = zone;
    for (const field of FIELDS) {
      const [box, stored] = [input(`zone-${field}`), textOf(zone, field)];
      const text = draft?.typed.get(field)?.text ?? stored;
      if (box.value !== text) box.value = text;
      // During a save, the stored value is about to change, so typing it again is a change too.
      if (text === stored && !draft?.isSaving) draft?.typed.delete(field);
    }
    if (draft?.typed.size === 0 && !draft.isSaving) this.drafts.delete(zone.id);
    const [isUnsaved, isSaving] = [this.drafts.has(zone.id), draft?.isSaving ?? false];
    const note = zone.tag === null ? "No longer on the server" : isUnsaved ? "Unsaved" : "";
    part("zone-note").textContent = isSaving ? "Saving…" : note;
    part("zone-discard").hidden = !isUnsaved || isSaving;
    find("zone-save", HTMLButtonElement).disabled = isSaving;
    input("zone-radius").disabled =
      Boolean(zone.query.rect || zone.query.union || zone.query.everywhere) && !draft?.typed.has("radius");
  }

  /** @param {Field} field */
  keep(field) {
    const { zone } = this;
    if (!zone) return;
    const draft = this.drafts.get(zone.id) ?? { zone, typed: new Map(), isSaving: false };
    draft.typed.set(field, { text: input(`zone-${field}`).value, over: draft.typed.get(field)?.over ?? zone.query });
    this.drafts.set(zone.id, draft);
    this.fill(zone);
  }

  /**
   * @param {string} id
   * @param {Field} [field] Without one, all that was typed goes.
   */
  discard(id, field) {
    if (field) this.drafts.get(id)?.typed.delete(field);
    else this.drafts.delete(id);
    this.show(this.zone);
  }

  /**
   * What stands in for a query that has left the server, as long as something is typed for it.
   * @param {string} id
   * @returns {Selection | null}
   */
  remainsOf(id) {
    const draft = this.drafts.get(id);
    return draft ? { ...draft.zone, tag: null, size: 0, members: [] } : null;
  }

  async save() {
    const draft = this.draft();
    if (!draft) return toast("There is no change to save.");
    const [{ id, query }, sent] = [draft.zone, new Map(draft.typed)];
    const [typedName, { from, to }] = [sent.get("name")?.text, optionsOf(sent)];
    const name = typedName === undefined ? id : nameFrom(typedName);
    draft.isSaving = true;
    this.show(this.zone);
    try {
      const saved = await edit(id, { ...query, ...from }, to, name);
      rememberSpelling(sent.get("where")?.text ?? "");
      // What has been typed meanwhile is a change to what is now saved.
      for (const [field, entry] of draft.typed) {
        if (entry === sent.get(field)) draft.typed.delete(field);
        else if (sent.has(field)) entry.over = saved.query;
      }
      draft.zone = { ...draft.zone, ...saved, id: name };
      this.drafts.delete(id);
      if (draft.typed.size > 0) this.drafts.set(name, draft);
      this.tell.saved(id, draft.zone);
      toast(draft.typed.size > 0 ? `Saved ${name}, but not what you have typed since.` : `Saved ${name}`);
    } finally {
      draft.isSaving = false;
      this.show(this.zone);
    }
  }
}
