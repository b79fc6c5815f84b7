// The verdict that an action would get now. Nothing is done, and nothing is spent.

/** @import { Decision, Skill } from "../types" */

import { all, request } from "../api.js";
import { el, fill } from "../dom.js";
import { alertBox, badge, explain, facts, field, select } from "../parts.js";

/**
 * Splits a command as a shell would, as far as quotes go.
 * @param {string} line
 */
function words(line) {
  const word = /(?:"[^"]*"|'[^']*'|[^\s"'])+/g;
  if (line.replace(word, "").trim() !== "") throw new Error("A quote is not closed.");
  return (line.match(word) ?? []).map((it) => it.replace(/"([^"]*)"|'([^']*)'/g, "$1$2"));
}

/** @param {string} line */
function call(line) {
  const [, tool, rest] = line.match(/^(\S*)\s*(.*)$/s) ?? [];
  try {
    return { tool, arguments: JSON.parse(rest || "{}") };
  } catch (error) {
    throw new Error(`The arguments are not JSON: ${explain(error)}`);
  }
}

/** @type {Record<string, { name: string, example: string, read: (line: string) => object }>} */
const KINDS = {
  tcp: { name: "TCP connection", example: "api.example.com:443", read: (connect) => ({ connect }) },
  udp: {
    name: "UDP datagram",
    example: "192.0.2.7:123",
    read: (connect) => ({ connect, protocol: "udp" }),
  },
  exec: { name: "Program", example: "rm -rf /tmp/x", read: (line) => ({ exec: words(line) }) },
  tool: { name: "Tool call", example: 'shell.exec {"command": "ls"}', read: call },
};

export function tester() {
  const names = el("datalist", { id: "skill-names" });
  // Only suggestions are lost if it fails.
  /** @type {Promise<Skill[]>} */ (all("skills")).then(
    (skills) =>
      fill(
        names,
        skills.map((it) => el("option", { value: it.name })),
      ),
    () => {},
  );
  const skill = el("input", { autocomplete: "off" });
  skill.setAttribute("list", names.id);
  const choices = Object.entries(KINDS).map(([key, it]) => [key, it.name]);
  const kind = select("kind", Object.fromEntries(choices), null);
  const action = el("input", {
    className: "wide",
    required: true,
    spellcheck: false,
    placeholder: KINDS.tcp.example,
  });
  kind.onchange = () => {
    action.placeholder = KINDS[kind.value].example;
  };
  const spent = el("input", { type: "number", min: "0", step: "any", value: "0" });
  const [result, error] = [el("div", { role: "status" }), alertBox()];
  const clear = () => {
    fill(result);
    fill(error);
  };

  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    clear();
    try {
      const trial = KINDS[kind.value].read(action.value.trim());
      const subject = { skill: skill.value.trim() || null, spend_cents: Number(spent.value) };
      /** @type {Decision} */
      const { verdict, reason, policy, rule } = await request("test", { ...subject, ...trial });
      const about = facts({ Policy: policy ?? "none", Rule: rule ?? "none" });
      fill(
        result,
        el(
          "section",
          { className: "panel card" },
          el("h2", {}, badge(verdict), " ", reason),
          about,
        ),
      );
    } catch (refusal) {
      fill(error, explain(refusal));
    }
  };
  const fields = [
    field("Skill", skill),
    field("Kind", kind),
    field("Action", action),
    field("Cents spent", spent),
  ];
  return [
    el("h1", {}, "Policy tester"),
    el(
      "p",
      { className: "faint" },
      "The verdict that the live policy would give. Nothing is done or spent.",
    ),
    el(
      "form",
      { className: "row", onsubmit, oninput: clear },
      fields,
      names,
      el("button", { className: "primary" }, "Test"),
    ),
    error,
    result,
  ];
}
