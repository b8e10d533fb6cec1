// Follows the address, and shows its view afresh every second.

/** @import { Address } from "./address.js" */
/** @import { Sketch } from "./api.js" */
/**
 * What to show. Each list of nodes goes into the element of the page that has its name.
 * @typedef {{ address: Address, sketch?: Sketch, hasFilter?: boolean } & Partial<Record<typeof SLOTS[number], Node[]>>} View
 */

import { current } from "./address.js";
import { Refusal, hasToken, setToken, tenantNames } from "./api.js";
import { clearControls, listenToControls, showControls } from "./controls.js";
import { byId, update } from "./dom.js";
import { sentence } from "./format.js";
import { foreignView, listView } from "./list.js";
import { forgetReadings } from "./readings.js";
import { beginScroll, restoreScroll } from "./scroll.js";
import { sketchView, title } from "./sketch.js";

const REFRESH_MS = 1000;
/** After this long without an answer, the reader is told. */
const SLOW_MS = 2000;
/** A server may have thousands of tenants, so they are asked for less often. */
const TENANTS_MS = 3000;
const SLOTS = /** @type {const} */ (["title", "summary", "top", "more", "answer", "history"]);

const [notice, signIn, signOut, lookUp] = ["problem", "sign-in", "sign-out", "look-up"].map((id) =>
  byId(id, HTMLElement),
);
const tokenField = byId("token", HTMLInputElement);

/** Counts the changes of address or token, so that an answer to an earlier one is dropped. */
let visit = 0;
/** The visit whose view is on the page. */
let shownVisit = 0;
/** @type {Address | null} */
let previous = null;
/** @type {{ names: string[], time: number } | null} */
let tenants = null;

/** @returns {Promise<{ view: View, known: NonNullable<typeof tenants> }>} */
async function load() {
  const asked = current();
  const isFresh =
    tenants && Date.now() - tenants.time < TENANTS_MS && (!asked.tenant || tenants.names.includes(asked.tenant));
  const known = isFresh && tenants ? tenants : { names: await tenantNames(), time: Date.now() };
  const own = known.names.includes("default") ? "default" : known.names[0];
  const address = { ...asked, tenant: asked.tenant || own };
  if (!known.names.includes(address.tenant)) return { view: foreignView(address, own), known };
  return { view: await (address.sketch ? sketchView(address) : listView(address)), known };
}

/** @type {(text: string) => void} */
function showNotice(text) {
  if (notice.textContent !== text) notice.textContent = text;
  notice.hidden = text === "";
  document.body.classList.toggle("stale", text !== "");
}

/** @type {(view: Partial<View>) => void} */
const fill = (view) => SLOTS.forEach((slot) => update(byId(slot, HTMLElement), view[slot] ?? []));

/** @type {(view: View, names: string[]) => void} */
function show(view, names) {
  const isNew = shownVisit !== visit;
  shownVisit = visit;
  showControls(view, names, isNew);
  fill(view);
  showNotice("");
  restoreScroll();
}

function askForToken() {
  setToken(null);
  forgetAll();
  [signIn.hidden, signOut.hidden] = [false, true];
  tokenField.focus();
}

/** @param {unknown} failure */
function showFailure(failure) {
  const text = sentence(failure instanceof Error ? failure.message : String(failure));
  // What was shown stays, greyed, only while the server is away or too busy.
  if (failure instanceof Refusal && (failure.isOutage || failure.status === 429))
    return showNotice(`${text} Trying again.`);
  const address = current();
  clearControls(true);
  fill(address.sketch ? { title: [title(address)] } : {});
  shownVisit = 0;
  showNotice(text);
}

/**
 * @param {number} ours The visit that this is for.
 * @param {boolean} [revealsKeys] Whether to bring the chosen keys into sight.
 */
async function refresh(ours, revealsKeys = false) {
  const slow = setTimeout(() => ours === visit && showNotice("The server does not answer. Trying again."), SLOW_MS);
  const outcome = await load().catch((/** @type {unknown} */ failure) => ({ failure }));
  clearTimeout(slow);
  if (ours !== visit) return;
  if ("view" in outcome) {
    tenants = outcome.known;
    show(outcome.view, tenants.names);
    if (revealsKeys) lookUp.scrollIntoView({ block: "nearest" });
  } else if (outcome.failure instanceof Refusal && outcome.failure.status === 401) {
    showNotice(hasToken() ? sentence(outcome.failure.message) : "");
    return askForToken();
  } else {
    showFailure(outcome.failure);
  }
  do await new Promise((wake) => setTimeout(wake, REFRESH_MS));
  while (document.hidden && ours === visit);
  if (ours === visit) void refresh(ours);
}

/** Leaves nothing of the last token's tenant on the page. */
function forgetAll() {
  [previous, tenants, document.title] = [null, null, "oftener"];
  forgetReadings();
  clearControls(false);
  fill({});
}

function begin() {
  const address = current();
  const isSameView = previous?.sketch === address.sketch && (previous.tenant || address.tenant) === address.tenant;
  const hasNewKey = isSameView && address.keys.some((key) => !previous?.keys.includes(key));
  beginScroll(isSameView && previous?.page === address.page);
  if (!isSameView) {
    forgetReadings();
    clearControls(true);
    fill({});
    showNotice("");
  }
  [previous, signIn.hidden, signOut.hidden] = [address, true, !hasToken()];
  document.title = [address.sketch, "oftener"].filter(Boolean).join(" · ");
  void refresh(++visit, hasNewKey);
}

signIn.addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(tokenField.value.trim());
  tokenField.value = "";
  begin();
});
signOut.addEventListener("click", () => {
  setToken(null);
  forgetAll();
  history.replaceState(null, "", "#/");
  begin();
});
listenToControls(begin);
addEventListener("hashchange", begin);
begin();
