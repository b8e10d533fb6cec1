// What the server answers, and the token that it is asked with.

/** @typedef {number | bigint} Whole */
/** @typedef {{ key: string, group?: string, estimate: Whole, lower?: Whole, upper?: Whole, degraded?: boolean }} Count */
/** @typedef {{ keys: Count[], cutoff: Whole }} Top */
/** @typedef {{ threshold: number | null, weight: Whole, expected_share: number }} Place */
/**
 * @typedef {object} Routing
 * @property {string} model
 * @property {number} drift
 * @property {(Place & { width: number, depth: number })[]} partitions
 * @property {(Place & { used: number, capacity: number }) | null} buckets
 */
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
 * @property {Whole | null} window_arrivals
 * @property {string} durability
 * @property {string[]} warnings
 * @property {Routing} [routing]
 * @property {number} [inserted_keys] Absent for a sketch of another shard, as is the spread.
 * @property {Whole | null} [spread]
 */
/** @typedef {{ sketches: Sketch[], damaged: { name: string, reason: string }[], next: string | null }} Listing */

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
}

/** @type {() => boolean} */
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** @param {string | null} token */
export function setToken(token) {
  if (token === null) sessionStorage.removeItem(TOKEN);
  else sessionStorage.setItem(TOKEN, token);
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
 * @param {string[]} path
 * @param {{ after?: string, body?: string }} [options]
 * @returns {Promise<T>}
 */
export async function ask(path, { after, body } = {}) {
  const token = sessionStorage.getItem(TOKEN);
  if (token !== null && !/^[ -~]+$/.test(token)) throw new Refusal(401, "a token has only ASCII characters");
  let response, text;
  try {
    response = await fetch(`api/${path.map(encodeURIComponent).join("/")}${after ? `?${after}` : ""}`, {
      method: body === undefined ? "GET" : "POST",
      headers: token === null ? {} : { authorization: `Bearer ${token}` },
      signal: AbortSignal.timeout(TIMEOUT_MS),
      body,
    });
    text = await response.text();
  } catch {
    throw new Refusal(0, "the server does not answer");
  }
  if (response.status === 413) throw new Refusal(413, "a key may have 65,535 bytes at most");
  if (response.headers.get("content-type") !== "application/json") {
    throw new Refusal(response.status, `the server answered with status ${response.status}`);
  }
  const answer = JSON.parse(text, keepWhole);
  if (!response.ok) throw new Refusal(response.status, answer.error.message);
  return answer;
}
