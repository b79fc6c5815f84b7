// The frame: which page is shown, and the keys that work on all of them.

/** @import { Approval, Child, Page, Visit } from "./types" */

import { request, token } from "./api.js";
import { el, fill } from "./dom.js";
import { live } from "./parts.js";
import { approvals } from "./views/approvals.js";
import { events } from "./views/events.js";
import { run, runs } from "./views/runs.js";
import { signIn } from "./views/sign-in.js";
import { skill, skills } from "./views/skills.js";
import { tester } from "./views/tester.js";

/** @type {{ path: string, name: string, list: (visit: Visit) => Child, one?: (visit: Visit) => Child }[]} */
const PAGES = [
  { path: "approvals", name: "Approvals", list: approvals },
  { path: "events", name: "Events", list: events },
  { path: "skills", name: "Skills", list: skills, one: skill },
  { path: "runs", name: "Runs", list: runs, one: run },
  { path: "tester", name: "Tester", list: tester },
];

const header = /** @type {HTMLElement} */ (document.getElementById("top"));
const view = /** @type {HTMLElement} */ (document.getElementById("view"));
const waiting = el("span", { className: "badge wary", hidden: true });
let visit = new AbortController();

/** @param {string} [cause] Why the person must sign in. */
function show(cause) {
  visit.abort();
  visit = new AbortController();
  const { signal } = visit;
  const brand = el("strong", {}, el("img", { src: "console/icon.svg", alt: "" }), "skillwall");
  view.replaceChildren();
  if (token.get() === null) {
    header.replaceChildren(brand);
    document.title = "skillwall";
    view.append(signIn(show, cause));
    view.querySelector("input")?.focus();
    return;
  }

  const [route, query] = location.hash.split("?");
  // The ids of skills and runs have nothing that a link would escape.
  const [, path, id = ""] = route.split("/");
  const page = PAGES.find((it) => it.path === path) ?? PAGES[0];
  const links = PAGES.map((it) =>
    el(
      "a",
      { href: `#/${it.path}`, ariaCurrent: it === page ? "page" : null },
      it.name,
      it === PAGES[0] && waiting,
    ),
  );
  const leave = el("button", { type: "button", onclick: () => signOut() }, "Sign out");
  header.replaceChildren(
    brand,
    el("nav", {}, links),
    el("span", { className: "faint" }, location.host),
    leave,
  );
  document.title = `${id || page.name} · skillwall`;
  fill(view, ((id && page.one) || page.list)({ id, query: new URLSearchParams(query), signal }));
  view.focus({ preventScroll: true });

  live(signal, 2000, async () => {
    /** @type {Page<Approval>} */
    const { items, next } = await request("approvals?state=pending&limit=99");
    fill(waiting, items.length, next !== null && "+");
    waiting.hidden = items.length === 0;
  });
}

/** @param {string} [cause] */
function signOut(cause) {
  token.set(null);
  waiting.hidden = true;
  show(cause);
}

/** @param {number} step */
function moveFocus(step) {
  const selector = "article, summary, tbody td:first-child a";
  const stops = /** @type {HTMLElement[]} */ ([...view.querySelectorAll(selector)]);
  const at = stops.findIndex((it) => it.contains(document.activeElement));
  stops[Math.max(at + step, 0)]?.focus();
}

addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof Element && event.target.matches("input, select");
  if (isTyping && event.key === "Escape") view.focus();
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
  const page = PAGES[Number(event.key) - 1];
  if (page) location.hash = `#/${page.path}`;
  else if (event.key === "j") moveFocus(1);
  else if (event.key === "k") moveFocus(-1);
  else if (event.key === "/") view.querySelector("input")?.focus();
  else return;
  event.preventDefault();
});
addEventListener("unauthorized", (event) => signOut(/** @type {CustomEvent} */ (event).detail));
addEventListener("hashchange", () => show());
show();
