// Finds objects and queries by the start of their ids.

import * as api from "./api.js";
import { input, onSubmit, part, showRows, toast } from "./dom.js";

const TYPING_MS = 150;

/** @param {import("./cards.js").Chooser} choose */
export function startFinder(choose) {
  /** @type {number | undefined} */
  let timer;

  /** @param {() => void} goTo */
  const closing = (goTo) => () => {
    input("find").value = "";
    showRows("found", []);
    goTo();
  };

  async function search() {
    const prefix = input("find").value;
    const [objects, queries] = prefix === "" ? [[], []] : await api.idsFrom(prefix);
    if (prefix !== input("find").value) return;
    const rows = [
      ...objects.map((id) => ({ name: id, note: "object", act: closing(() => choose.object(id, true)) })),
      ...queries.map((id) => ({ name: id, note: "query", act: closing(() => choose.zone(id, true)) })),
    ];
    rows.sort((a, b) => Number(b.name === prefix) - Number(a.name === prefix));
    const none = { name: "No id begins so. Case matters.", note: "", act: () => {} };
    showRows("found", rows.length > 0 || prefix === "" ? rows : [none]);
  }

  input("find").oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(() => search().catch(toast), TYPING_MS);
  };
  onSubmit("find-form", async () => {
    clearTimeout(timer);
    await search();
    part("found").querySelector("button")?.click();
  });
}
