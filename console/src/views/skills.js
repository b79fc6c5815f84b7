// The skills, and one skill: what it declared beside what it did.

/** @import { Child, Skill, Tool, Visit } from "../types" */

import { all, Refusal, request, withQuery } from "../api.js";
import { el, fill } from "../dom.js";
import { badge, cents, empty, facts, field, link, live, table } from "../parts.js";

const MOST_TOOLS = 50;

/** @param {Skill} skill */
function risk(skill) {
  return [badge(skill.risk_band), " ", el("span", { className: "faint" }, skill.risk_score)];
}

/** @param {Visit} visit */
export function skills({ signal }) {
  /** @type {Skill[]} */
  let known = [];
  const body = el("div", {});
  const show = () => {
    const wanted = search.value.trim().toLowerCase();
    const matching = known.filter((it) => it.name.toLowerCase().includes(wanted));
    const heads = ["Skill", "Mode", "Risk", "Findings", "Kind", "Tier", "Live runs", "Spend"];
    const rows = matching.map((it) => [
      link("skills", it.name),
      badge(it.mode),
      risk(it),
      it.findings.length,
      it.kind,
      it.tier,
      it.runs_active,
      cents(it.spend_cents),
    ]);
    const nothing =
      known.length > 0
        ? empty("No skill matches", "Try a part of its name.")
        : empty("No skills yet", "Add one with ", el("code", {}, "skillwall skill add PATH"), ".");
    fill(body, rows.length > 0 ? table(heads, rows) : nothing);
  };
  const search = el("input", { type: "search", oninput: show });
  const errors = live(signal, 5000, async () => {
    known = await all("skills");
    show();
  });
  return [
    el("h1", {}, "Skills"),
    el("div", { className: "row" }, field("Name", search)),
    errors,
    body,
  ];
}

/**
 * A member's token can read the list, but not a skill's own route.
 * @param {string} name
 * @returns {Promise<Skill>}
 */
async function find(name) {
  try {
    return await request(`skills/${encodeURIComponent(name)}`);
  } catch (error) {
    if (!(error instanceof Refusal && error.status === 403)) throw error;
    const listed = /** @type {Skill[]} */ (await all("skills")).find((it) => it.name === name);
    if (!listed) throw new Refusal(404, `No skill is named ${name}.`);
    return listed;
  }
}

/**
 * @param {Child[]} items
 * @param {string} none
 */
function bullets(items, none) {
  const lines = items.map((it) => el("li", {}, it));
  return items.length > 0 ? el("ul", {}, lines) : el("span", { className: "faint" }, none);
}

/**
 * @param {Skill} skill
 * @param {Tool[]} tools
 */
function declaredAndDone({ manifest, source }, tools) {
  // That of an auto-detected skill is made from what it did.
  const own = source === "auto_detected" ? null : manifest;
  /** @param {string[] | undefined} names */
  const declared = (names) =>
    bullets(
      (names ?? []).map((it) => el("code", {}, it)),
      "nothing",
    );
  /** @param {string[]} kinds */
  const done = (kinds) => {
    const used = tools.filter((it) => kinds.includes(it.kind)).sort((a, b) => b.count - a.count);
    /** @type {Child[]} */
    const lines = used
      .slice(0, MOST_TOOLS)
      .map((it) => [
        badge(it.verdict),
        " ",
        el("code", {}, it.tool),
        el("span", { className: "faint" }, ` ×${it.count}`),
      ]);
    if (used.length > MOST_TOOLS) lines.push(`and ${used.length - MOST_TOOLS} more`);
    return bullets(lines, "nothing");
  };
  const allowed = [
    ...(own?.allowed_tools ?? own?.tools ?? []),
    ...(own?.scopes.shell ? ["a shell"] : []),
  ];
  const files = own?.scopes.filesystem.map((it) => `${it.mode} ${it.path}`);
  return table(
    ["Of", "It declared", "It tried, with today's verdict"],
    [
      ["Hosts", declared(own?.scopes.network), done(["destination"])],
      ["Programs and tools", declared(allowed), done(["program", "tool"])],
      ["Files", declared(files), bullets([], "not recorded")],
    ],
  );
}

/**
 * @param {Skill} skill
 * @param {Tool[]} tools
 */
function sheet(skill, tools) {
  const { summary, findings } = skill;
  /**
   * @param {string} title
   * @param {string[]} lines
   */
  const part = (title, lines) =>
    el("section", { className: "panel card" }, el("h2", {}, title), bullets(lines, "nothing"));
  const found = findings.map((it) => [
    badge(it.severity),
    it.message,
    el("code", {}, it.file, it.line !== null && `:${it.line}`),
  ]);
  const unscanned = skill.scan_verdict === null;
  return [
    skill.manifest?.description && el("p", {}, skill.manifest.description),
    facts({
      Mode: [badge(skill.mode), " ", skill.held_because],
      Risk: risk(skill),
      Scan: badge(skill.scan_verdict),
      Tier: skill.tier,
      Source: skill.source,
      Policy: skill.policy ?? "none",
      Spend: cents(skill.spend_cents),
      See: [
        el("a", { href: withQuery("#/events", { skill: skill.name }) }, "its events"),
        ", ",
        el("a", { href: withQuery("#/runs", { skill: skill.name }) }, "its runs"),
      ],
    }),
    summary &&
      el(
        "div",
        { className: "columns" },
        part("It can", summary.can),
        part("It cannot", summary.cannot),
        part("Unusual", summary.unusual),
      ),
    el("h2", {}, "Declared and done"),
    declaredAndDone(skill, tools),
    el("h2", {}, "Findings"),
    found.length > 0
      ? table(["Severity", "Finding", "Where"], found)
      : bullets([], unscanned ? "It has no files to scan." : "The scan found nothing."),
  ];
}

/** @param {Visit} visit */
export function skill({ id, signal }) {
  const body = el("div", { className: "stack" });
  const errors = live(signal, 5000, async () => {
    const found = await find(id);
    fill(body, sheet(found, await all("discovered-tools", { skill: id })));
  });
  return [el("h1", {}, id), errors, body];
}
