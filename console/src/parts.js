// What several pages are made of.

/** @import { Child, Quarters } from "./types" */

import { Refusal } from "./api.js";
import { el, fill } from "./dom.js";

/** @type {Record<string, string[]>} */
const TONES = {
  good: ["allow", "low", "clean", "active"],
  wary: ["pending_approval", "quarantine", "medium", "flagged", "warn", "audit", "sanitize"],
  bad: ["deny", "block", "blocked", "high", "critical", "error"],
};

/** @param {string | null} word */
export function badge(word) {
  const tone = Object.keys(TONES).find((it) => TONES[it].includes(word ?? "")) ?? "";
  const text = word === "pending_approval" ? "held" : word;
  return word === null ? "–" : el("span", { className: `badge ${tone}` }, text);
}

/**
 * @param {"skills" | "runs"} page
 * @param {string | null} id
 */
export function link(page, id) {
  return id === null ? "–" : el("a", { href: `#/${page}/${encodeURIComponent(id)}` }, id);
}

/** @param {string | null} time */
export function clock(time) {
  if (time === null) return "–";
  const date = new Date(time);
  const isToday = date.toDateString() === new Date().toDateString();
  const day = isToday ? "" : `${date.toLocaleDateString([], { month: "short", day: "numeric" })} `;
  const text = day + date.toLocaleTimeString([], { hourCycle: "h23" });
  return el("time", { dateTime: time, title: time }, text);
}

/** @param {number} amount */
export function cents(amount) {
  return `${amount.toLocaleString([], { maximumFractionDigits: 3 })}¢`;
}

/** @param {Quarters} it */
export function quarters(it) {
  return [it.namespace, it.pod, it.container].filter(Boolean).join("/") || it.cgroup;
}

/**
 * @param {string} title
 * @param {Child[]} hint
 */
export function empty(title, ...hint) {
  return el("div", { className: "empty" }, el("strong", {}, title), el("p", {}, hint));
}

/** @param {Record<string, Child>} pairs Those with no value are left out. */
export function facts(pairs) {
  const given = Object.entries(pairs).filter(([, value]) => value || value === 0);
  const pair = (/** @type {[string, Child]} */ [name, value]) =>
    el("div", {}, el("dt", {}, name), el("dd", {}, value));
  return el("dl", {}, given.map(pair));
}

/**
 * @param {string[]} heads
 * @param {Child[][]} rows
 */
export function table(heads, rows) {
  const head = heads.map((it) => el("th", { scope: "col" }, it));
  const cells = (/** @type {Child[]} */ row) => row.map((it) => el("td", {}, it));
  const body = rows.map((row) => el("tr", {}, cells(row)));
  const whole = el("table", {}, el("thead", {}, el("tr", {}, head)), el("tbody", {}, body));
  return el("div", { className: "panel scrolls" }, whole);
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
export function field(label, control) {
  return el("label", {}, el("span", {}, label), control);
}

/**
 * @param {string} name
 * @param {Record<string, string>} choices What each value is shown as.
 * @param {string | null} chosen
 */
export function select(name, choices, chosen) {
  const option = (/** @type {[string, string]} */ [value, text]) =>
    el("option", { value, selected: value === chosen }, text);
  return el("select", { name }, Object.entries(choices).map(option));
}

/** A place for an error. It takes no room while it is empty. */
export function alertBox() {
  return el("p", { className: "alert", role: "alert" });
}

/** @param {unknown} error */
export function explain(error) {
  const message = error instanceof Error ? error.message : String(error);
  return message.charAt(0).toUpperCase() + message.slice(1);
}

/**
 * Calls `update` now and then again, while the page is shown. Gives the box for its errors.
 * @param {AbortSignal} signal
 * @param {number} interval In milliseconds.
 * @param {() => Promise<void>} update
 */
export function live(signal, interval, update) {
  const box = alertBox();
  const round = async () => {
    if (signal.aborted) return;
    try {
      await update();
      fill(box);
    } catch (error) {
      fill(box, explain(error));
      // Asking again would give the same.
      if (error instanceof Refusal && [400, 401, 403, 404].includes(error.status)) return;
    }
    setTimeout(() => requestAnimationFrame(round), interval);
  };
  round();
  return box;
}
