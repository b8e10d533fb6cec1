// The part of the page's address after the `#`, which says all that is shown: `#/TENANT/SKETCH?span=5m&key=a&key=b`.
// A browser never sends that part, so its keys reach no proxy's log.

import { normalise } from "./keys.js";

/**
 * @typedef {object} Address
 * @property {string} tenant Empty for the reader's own.
 * @property {string} sketch Empty for the tenant's list.
 * @property {string[]} keys The spellings of the keys that are compared.
 * @property {string} [name] What the list is filtered by.
 * @property {string} [page] The token of the list's page.
 * @property {string} [span]
 * @property {string} [from]
 * @property {string} [to]
 * @property {string} [group]
 * @property {string} [rank] `rising` or `falling`, in place of the top keys.
 */

/** The most keys that can be compared. The style has a colour for each. */
const MAX_KEYS = 6;
const FIELDS = /** @type {const} */ (["name", "page", "span", "from", "to", "group", "rank"]);

/** @type {(part: string) => string} */
function decode(part) {
  try {
    return decodeURIComponent(part);
  } catch {
    // The server then says what is wrong with the name.
    return part;
  }
}

/** @returns {Address} */
export function current() {
  const [path, ...query] = location.hash.split("?");
  const [tenant = "", sketch = ""] = path.split("/").slice(1).map(decode);
  const params = new URLSearchParams(query.join("?"));
  /** @type {Address} */
  const address = { tenant, sketch, keys: [...new Set(params.getAll("key").map(normalise))].slice(-MAX_KEYS) };
  FIELDS.forEach((field) => (address[field] = params.get(field) ?? undefined));
  return { ...address, group: address.group && normalise(address.group) };
}

/** @type {(address: Partial<Address> & { tenant: string }) => string} */
export function href(address) {
  const params = new URLSearchParams();
  FIELDS.forEach((field) => address[field] !== undefined && params.set(field, address[field]));
  address.keys?.forEach((key) => params.append("key", key));
  const path = [address.tenant, ...(address.sketch ? [address.sketch] : [])].map(encodeURIComponent).join("/");
  return `#/${path}${params.size > 0 ? `?${params}` : ""}`;
}

/** Adds a key to the comparison. If that makes too many, the oldest is dropped. @type {(address: Address, key: string) => Address} */
export const withKey = (address, key) =>
  address.keys.includes(key) ? address : { ...address, keys: [...address.keys, key].slice(-MAX_KEYS) };

/** @type {(address: Address, key: string) => Address} */
export const withoutKey = (address, key) => ({ ...address, keys: address.keys.filter((other) => other !== key) });

/** @type {(address: Address) => Record<string, string | undefined>} */
export const periodOf = ({ span, from, to }) => ({ span, from, to });
