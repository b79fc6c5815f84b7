// The live feed.

/** @import { Page, Visit, WallEvent } from "../types" */

import { request, withQuery } from "../api.js";
import { el, fill } from "../dom.js";
import { eventRow } from "../event.js";
import { empty, explain, field, live, select } from "../parts.js";

const PAGE = 100;
const MOST_ROWS = 1000;
const VERDICTS = {
  "": "any",
  deny: "deny",
  pending_approval: "held",
  audit: "audit",
  sanitize: "sanitize",
  allow: "allow",
};
const STAGES = ["egress", "exec", "mcp", "inbound", "response", "skill"];

/**
 * @param {Record<string, string>} filter
 * @param {AbortSignal} signal
 * @param {HTMLInputElement} paused
 */
function feed(filter, signal, paused) {
  const list = el("div", { className: "panel" });
  /** @type {number[]} The ids of the rows, newest first. */
  let shown = [];
  /**
   * @param {number | null} cursor
   * @returns {Promise<Page<WallEvent>>}
   */
  const page = (cursor) => request(withQuery("events", { ...filter, limit: PAGE, cursor }));

  const older = el("button", { type: "button", hidden: true }, "Show older");
  older.onclick = async () => {
    paused.checked = true;
    try {
      const last = shown.at(-1) ?? null;
      const { items, next } = await page(last);
      if (last !== shown.at(-1)) return;
      shown.push(...items.map((it) => it.id));
      list.append(...items.map(eventRow));
      older.hidden = next === null;
    } catch (error) {
      fill(errors, explain(error));
    }
  };

  const errors = live(signal, 1000, async () => {
    if (paused.checked && list.hasChildNodes()) return;
    const { items, next } = await page(null);
    const fresh = items.filter((it) => it.id > (shown[0] ?? 0));
    // With no row in common, some events may lie between. So the feed starts anew.
    if (fresh.length === items.length || shown.length > MOST_ROWS) {
      const nothing = Object.values(filter).some(Boolean)
        ? empty("No event matches", "Clear a filter, or wait for one.")
        : empty("No events yet", "Launch a skill with ", el("code", {}, "skillwall run"), ".");
      fill(list, items.length === 0 ? nothing : items.map(eventRow));
      shown = items.map((it) => it.id);
      older.hidden = next === null;
    } else {
      list.prepend(...fresh.map(eventRow));
      shown.unshift(...fresh.map((it) => it.id));
    }
  });
  return [errors, list, older];
}

/** @param {Visit} visit */
export function events({ query, signal }) {
  /** @param {string} name */
  const text = (name) => el("input", { name, type: "search", value: query.get(name) ?? "" });
  const stages = { "": "any", ...Object.fromEntries(STAGES.map((it) => [it, it])) };
  const paused = el("input", { type: "checkbox" });
  const form = el(
    "form",
    { className: "row" },
    field("Skill", text("skill")),
    field("Program, host or tool", text("tool")),
    field("Run", text("run")),
    field("Verdict", select("verdict", VERDICTS, query.get("verdict"))),
    field("Stage", select("stage", stages, query.get("stage"))),
    el("label", { className: "check" }, paused, "Pause"),
  );
  const body = el("div", { className: "stack" });
  let running = new AbortController();
  const restart = () => {
    running.abort();
    running = new AbortController();
    const entries = [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]);
    const filter = Object.fromEntries(entries);
    history.replaceState(null, "", withQuery("#/events", filter));
    body.replaceChildren(...feed(filter, AbortSignal.any([signal, running.signal]), paused));
  };
  form.addEventListener("change", (event) => event.target !== paused && restart());
  form.onsubmit = (event) => event.preventDefault();
  restart();
  return [el("h1", {}, "Events"), form, body];
}
