// What waits for a person. A card never moves or leaves by itself, so that a click cannot land on
// another action than the one that was read.

/** @import { Approval, Visit } from "../types" */

import { all, request } from "../api.js";
import { el, fill } from "../dom.js";
import { attempt } from "../event.js";
import { alertBox, clock, empty, explain, facts, link, live, quarters } from "../parts.js";

const ANSWERS = [
  { label: "Approve once", done: "Approved once.", body: { decision: "approved" } },
  {
    label: "For this run",
    done: "Approved for its run.",
    body: { decision: "approved", run: true },
  },
  {
    label: "For 10 minutes",
    done: "Approved for 10 minutes.",
    body: { decision: "approved", for: "10m" },
  },
  { label: "Reject", done: "Rejected.", body: { decision: "rejected" } },
];

/** @param {Approval} approval */
function card(approval) {
  const outcome = el("span", { role: "status" });
  const changed = el(
    "span",
    { className: "badge wary", hidden: true },
    "the rule has changed since",
  );
  const error = alertBox();
  const offered = ANSWERS.filter((it) => !approval.is_launch || !it.body.run);
  const buttons = offered.map(({ label, done, body }, index) => {
    const onclick = async () => {
      root.focus();
      try {
        await request(`approvals/${encodeURIComponent(approval.id)}`, body);
        close(done);
      } catch (refusal) {
        fill(error, explain(refusal));
      }
    };
    return el(
      "button",
      { type: "button", className: index === 0 ? "primary" : "", onclick },
      label,
    );
  });
  /** @param {string} text */
  const close = (text) => {
    root.classList.add("closed");
    for (const button of buttons) button.disabled = true;
    fill(outcome, text);
  };
  const wish = approval.is_launch ? " is in quarantine, and wants to" : " wants to";
  const root = el(
    "article",
    { className: "panel card", tabIndex: -1 },
    el("h2", {}, link("skills", approval.skill), wish),
    el("pre", {}, attempt(approval.event)),
    facts({
      Why: approval.reason,
      Rule: approval.rule && [`${approval.policy} / ${approval.rule} `, changed],
      Run: link("runs", approval.run),
      Pod: quarters(approval.event),
      Expires: clock(approval.expires),
    }),
    el("div", { className: "row" }, buttons, outcome),
    error,
  );
  /** @param {Approval | undefined} now */
  const update = (now) => {
    if (now) changed.hidden = !now.rule_changed;
    else if (!root.classList.contains("closed")) close("It no longer waits.");
  };
  return { root, update };
}

/** @param {Visit} visit */
export function approvals({ signal }) {
  /** @type {Map<string, ReturnType<typeof card>>} */
  const cards = new Map();
  const list = el("div", { className: "stack" });
  const errors = live(signal, 1000, async () => {
    /** @type {Approval[]} */
    const pending = await all("approvals", { state: "pending" });
    if (cards.size === 0) {
      const hint = "An action that a rule or a quarantine holds shows here at once.";
      fill(list, pending.length === 0 && empty("Nothing waits for you", hint));
    }
    for (const approval of pending.toReversed().filter((it) => !cards.has(it.id))) {
      const added = card(approval);
      cards.set(approval.id, added);
      list.append(added.root);
    }
    const byId = new Map(pending.map((it) => [it.id, it]));
    for (const [id, { update }] of cards) update(byId.get(id));
  });
  return [el("h1", {}, "Approvals"), list, errors];
}
