// An event, in words and as a row that opens.

/** @import { WallEvent } from "./types" */

import { el } from "./dom.js";
import { badge, clock, facts, link, quarters } from "./parts.js";

/** @type {Record<string, string>} */
const DEEDS = { lookup: "look up", not_dns: "send data to", listen: "be reached at" };

/** @param {string} word */
function quoted(word) {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

/**
 * All that is known of what was tried.
 * @param {WallEvent} event
 */
export function attempt(event) {
  const cut = event.argv_truncated || event.arguments_truncated ? " … (the rest is not shown)" : "";
  if (event.argv) {
    return `run ${[event.exe ?? "?", ...event.argv.slice(1)].map(quoted).join(" ")}${cut}`;
  }
  if (event.dest) {
    const { ip, port, protocol, name } = event.dest;
    const deed = DEEDS[event.kind ?? ""] ?? "connect to";
    if (event.kind === "lookup") return `${deed} ${name}`;
    const host = name ?? (ip.includes(":") ? `[${ip}]` : ip);
    const about = name === null ? protocol : `${protocol}, ${ip}`;
    return `${deed} ${host}${protocol === "icmp" ? "" : `:${port}`} (${about})`;
  }
  if (event.unix_socket !== undefined) return `connect to the Unix socket ${event.unix_socket}`;
  if (event.socket_type !== undefined) return `open a socket of type ${event.socket_type}`;
  if (event.change) return `skill ${event.change}`;
  if (event.anomaly) return `anomaly: ${event.anomaly}`;
  if (event.sequence) return `sequence ${event.sequence}`;
  const given = event.arguments === null ? "" : ` ${JSON.stringify(event.arguments)}`;
  return `call ${event.tool}${given}${cut}`;
}

/** @param {WallEvent} event */
export function eventRow(event) {
  const repeats = event.count > 1 && el("span", { className: "faint" }, ` ×${event.count}`);
  const line = el(
    "summary",
    {},
    clock(event.time),
    el("span", {}, badge(event.verdict)),
    el("span", { className: "cut" }, event.skill ?? "–"),
    el("code", { className: "cut" }, attempt(event), repeats),
    el("span", { className: "cut faint" }, event.reason),
  );
  const row = el("details", { className: "event" }, line);
  const open = () =>
    row.append(
      el("pre", {}, attempt(event)),
      facts({
        Reason: event.reason,
        Policy: event.policy,
        Rule: event.rule,
        Skill: event.skill && link("skills", event.skill),
        Run: event.run && link("runs", event.run),
        Pod: quarters(event),
        Session: event.session,
        Process: event.exe && `${event.exe}, pid ${event.pid}, uid ${event.uid}`,
      }),
    );
  row.addEventListener("toggle", open, { once: true });
  return row;
}
