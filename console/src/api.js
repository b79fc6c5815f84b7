// The agent's API, with the token that the person gave. It is kept for this tab only.

/** @import { Page } from "./types" */

const WORKSPACE = "api/workspace/firewall/";
const KEY = "skillwall-token";
const PATIENCE_MS = 15_000;

export class Refusal extends Error {
  /**
   * @param {number} status 0 if nothing answered.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem(KEY),
  /** @param {string | null} value */
  set(value) {
    if (value === null) sessionStorage.removeItem(KEY);
    else sessionStorage.setItem(KEY, value);
  },
};

/**
 * @template T
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function request(path, body) {
  const response = await fetch(WORKSPACE + path, {
    method: body ? "POST" : "GET",
    headers: { Authorization: `Bearer ${token.get()}` },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(PATIENCE_MS),
  }).catch(() => {
    throw new Refusal(0, "The agent does not answer. Enforcement goes on without it.");
  });
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  const message = answer?.error?.message ?? `The agent answered with status ${response.status}.`;
  if (response.status === 401) dispatchEvent(new CustomEvent("unauthorized", { detail: message }));
  throw new Refusal(response.status, message);
}

/**
 * @param {string} path
 * @param {Record<string, string | number | null>} query What is empty is left out.
 */
export function withQuery(path, query) {
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== "");
  return `${path}?${new URLSearchParams(given.map(([key, value]) => [key, String(value)]))}`;
}

/**
 * Every page of a list.
 * @template T
 * @param {string} path
 * @param {Record<string, string>} query
 */
export async function all(path, query = {}) {
  /** @type {T[]} */
  const items = [];
  /** @type {number | null} */
  let cursor = null;
  do {
    /** @type {Page<T>} */
    const page = await request(withQuery(path, { ...query, limit: 500, cursor }));
    items.push(...page.items);
    cursor = page.next;
  } while (cursor !== null);
  return items;
}
