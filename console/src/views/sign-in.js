// Asks for a token.

import { request, token } from "../api.js";
import { el, fill } from "../dom.js";
import { alertBox, explain, field } from "../parts.js";

/**
 * @param {() => void} proceed
 * @param {string} [cause] Why the last token is no good.
 */
export function signIn(proceed, cause) {
  const input = el("input", {
    type: "password",
    required: true,
    autocomplete: "off",
    className: "wide",
  });
  const error = alertBox();
  fill(error, cause && explain(cause));
  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    const given = input.value.trim();
    if (!/^\w+$/.test(given)) return fill(error, "That is no token: one starts with swt_.");
    token.set(given);
    try {
      await request("settings");
      proceed();
    } catch (refusal) {
      token.set(null);
      fill(error, explain(refusal));
    }
  };
  return el(
    "form",
    { className: "panel card narrow", onsubmit },
    el("h1", {}, "Sign in"),
    el("p", {}, "Make a token on the agent's host. It is kept for this tab only."),
    el("pre", {}, "sudo skillwall token create --role developer"),
    el(
      "div",
      { className: "row" },
      field("Token", input),
      el("button", { className: "primary" }, "Sign in"),
    ),
    error,
  );
}
