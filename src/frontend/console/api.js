// Asking the public HTTP API: the questions, what it answers, and the token that it is asked with.

import { isPlain, toBase64 } from "./keys.js";

/**
 * A question, as both the API and the command line take it. Its keys and its group are spellings.
 * @typedef {object} Question
 * @property {"list" | "describe" | "query" | "series" | "top" | "groups"} verb
 * @property {string} tenant
 * @property {string} [sketch]
 * @property {Record<string, string | true | undefined>} options
 * @property {string[]} [keys]
 * @property {string} [group]
 */
/** @typedef {number | bigint} Whole */
/** @typedef {{ start: string, end: string }} Interval */
/** @typedef {{ estimate: Whole, lower?: Whole, upper?: Whole, degraded?: boolean }} Count */
/** @typedef {{ key: string, key_base64?: string, group?: string, group_base64?: string }} Named */
/** @typedef {Named & Count & { before?: Whole, change?: Whole, within_noise?: boolean }} Row */
/** @typedef {{ group: string, group_base64?: string, total_weight: Whole, tracked?: boolean }} Group */
/** @typedef {{ keys: Row[], cutoff: Whole, total_weight: Whole, interval?: Interval, before_interval?: Interval, groups?: Group[] }} Top */
/** @typedef {{ groups: Group[], cutoff: Whole }} Groups */
/** @typedef {{ keys: Count[], points: (Interval & { total_weight: Whole, distinct_keys?: Whole })[] }} Series */
/** @typedef {{ threshold: number | null, weight: Whole, expected_share: number }} Place */
/**
 * @typedef {object} Routing
 * @property {string} model
 * @property {number} drift
 * @property {(Place & { width: number, depth: number })[]} partitions
 * @property {(Place & { used: number, capacity: number }) | null} buckets
 */
/** @typedef {{ keys: number, weight_share: number, bytes: number, drift: number }} Learning */
/**
 * @typedef {object} Sketch
 * @property {string} name
 * @property {string} tenant
 * @property {string} kind
 * @property {number} memory_bytes
 * @property {Whole} total_weight
 * @property {Whole} [distinct_keys]
 * @property {number} confidence
 * @property {number} top_k
 * @property {number | null} groups
 * @property {string[]} rollups
 * @property {number | null} window_seconds
 * @property {number | null} panes
 * @property {Whole | null} window_arrivals
 * @property {string} durability
 * @property {number | null} shard
 * @property {string | null} expire_time
 * @property {string[]} warnings
 * @property {Routing} [routing]
 * @property {Learning} [learning]
 * @property {number} [inserted_keys] Absent if a server of release 0.1.0 holds the sketch.
 */
/**
 * @typedef {object} Listing
 * @property {Sketch[]} sketches
 * @property {{ name: string, reason: string }[]} damaged
 * @property {string[]} unreachable
 * @property {string | null} next_page_token
 * @property {{ total: number, offset: number, previous_page_token: string | null }} position
 */

const TOKEN = "oftener-token";
const TIMEOUT_MS = 10_000;

export class Refusal extends Error {
  /**
   * @param {number} status 0 if the server did not answer.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }

  /** Whether the server, or the sketch's shard, is down for now. */
  get isOutage() {
    return [0, 502, 503, 504].includes(this.status);
  }
}

/** @type {() => boolean} */
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** @param {string | null} token */
export function setToken(token) {
  if (token === null) sessionStorage.removeItem(TOKEN);
  else sessionStorage.setItem(TOKEN, token);
}

/**
 * Keys go in a body, since one can be longer than a URL may be.
 * @param {Question} question
 * @returns {{ path: string, body?: string }}
 */
export function request({ verb, tenant, sketch, options, keys = [], group }) {
  const parts = [tenant, "sketches", sketch, verb === "list" || verb === "describe" ? undefined : verb];
  const path = parts.flatMap((part) => (part === undefined ? [] : [encodeURIComponent(part)])).join("/");
  const query = new URLSearchParams();
  Object.entries(options).forEach(([name, value]) => value && query.set(name, String(value)));
  if (group !== undefined && isPlain(group)) query.set("group", group);
  else if (group !== undefined) query.set("group_base64", toBase64(group));
  const body = keys.every(isPlain) ? { keys } : { keys_base64: keys.map(toBase64) };
  return {
    path: `v1/tenants/${path}${query.size > 0 ? `?${query}` : ""}`,
    body: keys.length > 0 ? JSON.stringify(body) : undefined,
  };
}

/**
 * Counts go past 2^53, where a number would be rounded.
 * @type {(key: string, value: unknown, context?: { source?: string }) => unknown}
 */
function keepWhole(_key, value, context) {
  const source = context?.source ?? "";
  return typeof value === "number" && !Number.isSafeInteger(value) && /^-?\d+$/.test(source) ? BigInt(source) : value;
}

/**
 * @template T
 * @param {{ path: string, body?: string }} request
 * @returns {Promise<T>}
 */
async function send({ path, body }) {
  const token = sessionStorage.getItem(TOKEN);
  if (token !== null && !/^[ -~]+$/.test(token)) throw new Refusal(401, "a token has only ASCII characters");
  const headers = new Headers(token === null ? {} : { authorization: `Bearer ${token}` });
  if (body !== undefined) headers.set("content-type", "application/json");
  let response, text;
  try {
    const method = body === undefined ? "GET" : "POST";
    response = await fetch(path, { method, headers, body, signal: AbortSignal.timeout(TIMEOUT_MS) });
    text = await response.text();
  } catch {
    throw new Refusal(0, "the server does not answer");
  }
  if (response.headers.get("content-type") !== "application/json" || text === "") {
    throw new Refusal(response.status, `the server answered with status ${response.status}`);
  }
  const answer = JSON.parse(text, keepWhole);
  if (!response.ok) throw new Refusal(response.status, answer.error.message);
  return answer;
}

/** @type {() => Promise<string[]>} */
export async function tenantNames() {
  const { tenants } = /** @type {{ tenants: { name: string }[] }} */ (await send({ path: "v1/tenants" }));
  return tenants.map(({ name }) => name);
}

/** @type {<T>(question: Question) => Promise<T>} */
export const ask = (question) => send(request(question));

/**
 * For one part of a view. A refusal of only this question is returned, so that the other parts can still be shown.
 * @template T
 * @param {Question} question
 * @returns {Promise<T | Refusal>}
 */
export async function attempt(question) {
  try {
    return await ask(question);
  } catch (failure) {
    if (failure instanceof Refusal && !failure.isOutage && failure.status !== 401) return failure;
    throw failure;
  }
}
