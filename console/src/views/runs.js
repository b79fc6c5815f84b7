// The runs, and one run's timeline.

/** @import { Page, Rollup, Trace, Visit } from "../types" */

import { request, withQuery } from "../api.js";
import { el, fill } from "../dom.js";
import { eventRow } from "../event.js";
import { badge, cents, clock, empty, facts, link, live, quarters, table } from "../parts.js";

const PAGE = 500;

/** @param {Visit} visit */
export function runs({ query, signal }) {
  const [body, skill] = [el("div", { className: "stack" }), query.get("skill")];
  const errors = live(signal, 2000, async () => {
    /** @type {Page<Rollup>} */
    const { items, next } = await request(withQuery("events/aggregate", { skill, limit: 200 }));
    const rows = items.map(({ id, skill, verdicts, spend_cents, last_seen }) => [
      link("runs", id),
      link("skills", skill),
      clock(last_seen),
      verdicts.allow + verdicts.audit + verdicts.sanitize,
      verdicts.deny,
      verdicts.pending_approval,
      cents(spend_cents),
    ]);
    const heads = ["Run", "Skill", "Last seen", "Passed", "Denied", "Held", "Spend"];
    const nothing = empty("No runs yet", "Each launch, selected cgroup and labelled pod is one.");
    const more = next !== null && el("p", { className: "faint" }, "These are the latest 200.");
    fill(body, rows.length > 0 ? table(heads, rows) : nothing, more);
  });
  return [el("h1", {}, skill ? `Runs of ${skill}` : "Runs"), errors, body];
}

/** @param {Trace} trace */
function spend({ run, caps }) {
  const spent = run.spend_cents;
  const meters = caps.map(({ rule, cap_cents: cap }) => {
    const text = `${cents(spent)} of ${cents(cap)}`;
    const levels = { max: cap, low: cap * 0.75, high: cap * 0.95, optimum: 0 };
    return el(
      "label",
      { className: "spend" },
      el(
        "span",
        {},
        el("strong", {}, text),
        el("span", { className: "faint" }, ` under the rule ${rule}`),
      ),
      el("meter", { ...levels, value: spent }),
    );
  });
  const uncapped = el("span", {}, el("strong", {}, cents(spent)), " spent; no rule caps it");
  return el("section", { className: "panel card" }, meters.length > 0 ? meters : uncapped);
}

/** @param {Visit} visit */
export function run({ id, signal }) {
  const [head, timeline] = [el("div", { className: "stack" }), el("div", { className: "panel" })];
  /** @type {number | null} */
  let cursor = null;
  let [shown, room] = [0, PAGE];
  const more = el("button", { type: "button", hidden: true }, "Show later events");
  more.onclick = () => {
    room += PAGE;
  };
  const errors = live(signal, 1000, async () => {
    const limit = Math.min(Math.max(room - shown, 1), PAGE);
    /** @type {Trace} */
    const trace = await request(withQuery("trace/by-run", { run_id: id, cursor, limit }));
    const { skill, active, started, exit_code, verdicts } = trace.run;
    const about = facts({
      Skill: link("skills", skill),
      State: badge(active ? "active" : "ended"),
      Started: clock(started),
      "Exit code": exit_code,
      Where: quarters(trace.run),
      Denied: verdicts.deny,
    });
    fill(head, about, spend(trace), el("h2", {}, "Timeline"));

    const added = trace.items.slice(0, room - shown);
    if (shown === 0) {
      fill(
        timeline,
        added.length === 0 && empty("No events", "It has done nothing yet, or they have aged out."),
      );
    }
    timeline.append(...added.map(eventRow));
    shown += added.length;
    cursor = added.at(-1)?.id ?? cursor;
    more.hidden = shown < room || (trace.next === null && added.length === trace.items.length);
  });
  return [el("h1", {}, `Run ${id}`), errors, head, timeline, more];
}
