// Follows the address, which is #/TENANT, #/TENANT//AFTER or #/TENANT/SKETCH, and shows it afresh every second.

/** @import { Count, Listing, Sketch, Top } from "./api.js" */

import { Refusal, ask, hasToken, setToken } from "./api.js";
import { byId, update } from "./dom.js";
import * as views from "./views.js";

const REFRESH_MS = 1000;
/** Rates are means over about this long. */
const RATE_MS = 5000;

const [problem, summary, details, answer, signIn, signOut, lookUp, tenantLabel] = [
  "problem",
  "summary",
  "details",
  "answer",
  "sign-in",
  "sign-out",
  "look-up",
  "tenant-label",
].map((id) => byId(id, HTMLElement));
const [tokenField, keyField] = ["token", "key"].map((id) => byId(id, HTMLInputElement));
const tenantField = byId("tenant", HTMLSelectElement);

/** Each sketch's recent times and counts of inserted keys. @type {Map<string, [number, number][]>} */
const readings = new Map();
/** Counts the changes of address or token, so that an answer to an earlier one is dropped. */
let visit = 0;
/** @type {string[] | null} */
let tenants = null;

/** @returns {string[]} */
function address() {
  try {
    return location.hash.split("/").slice(1).map(decodeURIComponent);
  } catch {
    return [];
  }
}

/** @type {views.Rates} */
function rate({ tenant, name, inserted_keys }) {
  if (inserted_keys === undefined) return null;
  const [id, now] = [`${tenant}/${name}`, performance.now()];
  // The count begins again when the server does.
  const recent = (readings.get(id) ?? []).filter(([time, keys]) => now - time < RATE_MS && keys <= inserted_keys);
  readings.set(id, [...recent, [now, inserted_keys]]);
  const [time, keys] = recent[0] ?? [now, 0];
  return now - time < REFRESH_MS / 2 ? null : (1000 * (inserted_keys - keys)) / (now - time);
}

/** @returns {Promise<{ tenant: string, names: string[], above: Node[], below: Node[], takesKeys: boolean }>} */
async function load() {
  const names = tenants ?? /** @type {{ tenants: string[] }} */ (await ask(["tenants"])).tenants;
  const [named, name, after] = address();
  const tenant = named || (names.includes("default") ? "default" : (names[0] ?? "default"));
  const path = ["tenants", tenant, "sketches"];
  if (!name) {
    const listing = /** @type {Listing} */ (await ask(path, { after }));
    return { tenant, names, above: views.listing(tenant, listing, rate, !after), below: [], takesKeys: false };
  }
  const sketch = /** @type {Sketch} */ (await ask([...path, name]));
  const top = sketch.top_k === 0 ? null : /** @type {Top} */ (await ask([...path, name, "top"]));
  // The form has no field for a group.
  const takesKeys = sketch.groups === null;
  return { tenant, names, above: views.summary(sketch, rate), below: views.details(sketch, top), takesKeys };
}

/** @type {(failure: unknown) => string} */
function sentence(failure) {
  const text = failure instanceof Error ? failure.message : String(failure);
  return `${text.startsWith("tenants/") ? text : text.charAt(0).toUpperCase() + text.slice(1)}.`;
}

/** @type {(text: string) => void} */
function complain(text) {
  if (problem.textContent !== text) problem.textContent = text;
  problem.hidden = text === "";
}

function clear() {
  [summary, details, answer].forEach((part) => part.replaceChildren());
  lookUp.hidden = true;
}

/** @param {number} ours The visit that this is for. */
async function refresh(ours) {
  const outcome = await load().catch((/** @type {unknown} */ failure) => ({ failure }));
  if (ours !== visit) return;
  document.body.classList.toggle("stale", "failure" in outcome);
  if (!("failure" in outcome)) {
    if (tenants === null) tenantField.replaceChildren(...outcome.names.map((name) => new Option(name)));
    if (tenantField.value !== outcome.tenant) tenantField.value = outcome.tenant;
    [tenants, tenantLabel.hidden, lookUp.hidden] = [outcome.names, outcome.names.length < 2, !outcome.takesKeys];
    update(summary, outcome.above);
    update(details, outcome.below);
    complain("");
  } else if (outcome.failure instanceof Refusal && outcome.failure.status === 401) {
    complain(hasToken() ? sentence(outcome.failure) : "");
    setToken(null);
    clear();
    [signIn.hidden, signOut.hidden, tenantLabel.hidden] = [false, true, true];
    tokenField.focus();
    return;
  } else {
    // What was shown stays, greyed, only while the server is away.
    const isAway = outcome.failure instanceof Refusal && [0, 502, 503, 504].includes(outcome.failure.status);
    if (!isAway) clear();
    complain(sentence(outcome.failure) + (isAway ? " Trying again." : ""));
  }
  do await new Promise((wake) => setTimeout(wake, REFRESH_MS));
  while (document.hidden && ours === visit);
  if (ours === visit) void refresh(ours);
}

function begin() {
  clear();
  complain("");
  readings.clear();
  [tenants, signIn.hidden, signOut.hidden] = [null, true, !hasToken()];
  document.title = [address()[1], "oftener"].filter(Boolean).join(" · ");
  void refresh(++visit);
}

signIn.addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(tokenField.value.trim());
  tokenField.value = "";
  begin();
});
signOut.addEventListener("click", () => {
  setToken(null);
  history.replaceState(null, "", "#/");
  begin();
});
lookUp.addEventListener("submit", async (event) => {
  event.preventDefault();
  const [ours, [, name]] = [visit, address()];
  const asking = /** @type {Promise<Count>} */ (
    ask(["tenants", address()[0] || tenantField.value, "sketches", name, "count"], { body: keyField.value })
  );
  const shown = await asking.then(views.answer, (failure) => views.problem(sentence(failure)));
  if (ours === visit) answer.replaceChildren(shown);
});
tenantField.addEventListener("change", () => (location.hash = `#/${encodeURIComponent(tenantField.value)}`));
addEventListener("hashchange", begin);
begin();
