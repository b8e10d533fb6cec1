// The fields with which the reader asks. Each only changes the address, and they are filled from it.

/** @import { Address } from "./address.js" */
/** @import { Sketch } from "./api.js" */
/** @import { View } from "./console.js" */

import { href, withKey } from "./address.js";
import { byId, element, withAttributes, withId, update } from "./dom.js";
import { secondsOf, spanText, windowText } from "./format.js";
import { normalise } from "./keys.js";

const SPANS = ["10s", "30s", "1m", "5m", "15m", "1h", "6h", "1d", "7d", "30d", "90d", "365d"];
const BETWEEN = "between";

const [filter, scope, lookUp] = ["filter", "scope", "look-up"].map((id) => byId(id, HTMLFormElement));
const [name, from, to, group, key] = ["name", "from", "to", "group", "key"].map((id) => byId(id, HTMLInputElement));
const [tenant, period] = ["tenant", "period"].map((id) => byId(id, HTMLSelectElement));
const [tenantLabel, periodPart, fromPart, toPart, groupPart, show] = [
  "tenant-label",
  "period-part",
  "from-part",
  "to-part",
  "group-part",
  "show",
].map((id) => byId(id, HTMLElement));

/** The address that the fields were last filled from. @type {Address} */
let shown = { tenant: "", sketch: "", keys: [] };

/** @type {(value: string, text: string) => HTMLElement} */
const option = (value, text) => withId(value, withAttributes(element("option", text), { value }));

/** @type {(sketch: Sketch, chosen: string | undefined) => HTMLElement[]} */
function periods(sketch, chosen) {
  const [window, keeps] = [sketch.window_seconds ?? 0, sketch.rollups.map((rollup) => rollup.split(":")[1])];
  const [shortest, longest] = [window / (sketch.panes ?? 1), Math.max(window, ...keeps.map(secondsOf))];
  const fits = (/** @type {number} */ seconds) => shortest <= seconds && seconds <= longest && seconds !== window;
  const spans = [...SPANS.filter((span) => fits(secondsOf(span))), ...keeps, ...(chosen ? [chosen] : [])];
  // Of two spellings of one length, the later is kept, and so the chosen one.
  const distinct = [...new Map(spans.map((span) => [secondsOf(span), span]))].sort(([one], [other]) => one - other);
  return [
    option("", `The window (${windowText(sketch)})`),
    ...distinct.map(([, span]) => option(span, `The last ${spanText(span)}`)),
    option(BETWEEN, "Between two times"),
  ];
}

function showTimeFields() {
  fromPart.hidden = toPart.hidden = periodPart.hidden || period.value !== BETWEEN;
  show.hidden = fromPart.hidden && groupPart.hidden;
}

/**
 * @param {View} view
 * @param {string[]} tenants
 * @param {boolean} isNew Whether the address has changed. Otherwise what the reader is typing stays.
 */
export function showControls({ address, sketch, hasFilter, answer }, tenants, isNew) {
  update(
    tenant,
    tenants.map((name) => option(name, name)),
  );
  if (tenant.value !== address.tenant) tenant.value = address.tenant;
  tenantLabel.hidden = tenants.length < 2;
  const wasHidden = scope.hidden;
  [periodPart.hidden, groupPart.hidden] = [!sketch?.window_seconds, !sketch?.groups];
  [filter.hidden, scope.hidden, lookUp.hidden] = [!hasFilter, periodPart.hidden && groupPart.hidden, !answer];
  update(period, sketch?.window_seconds ? periods(sketch, address.span) : []);
  if (isNew || (wasHidden && !scope.hidden)) {
    [from.value, to.value, group.value] = [address.from ?? "", address.to ?? "", address.group ?? ""];
    period.value = address.from || address.to ? BETWEEN : (address.span ?? "");
  }
  // While the reader types in the filter, the address may be a few letters behind.
  if (isNew && document.activeElement !== name) name.value = address.name ?? "";
  showTimeFields();
  shown = address;
}

/** @param {boolean} keepsTenants */
export function clearControls(keepsTenants) {
  for (const form of [filter, scope, lookUp]) {
    form.reset();
    form.hidden = true;
  }
  period.replaceChildren();
  if (keepsTenants) return;
  tenant.replaceChildren();
  tenantLabel.hidden = true;
}

function applyScope() {
  const isBetween = period.value === BETWEEN;
  const [start, end] = [from, to].map((field) => (isBetween && field.value.trim()) || undefined);
  const span = (!isBetween && period.value) || undefined;
  location.hash = href({
    ...shown,
    span,
    from: start,
    to: end,
    group: group.value ? normalise(group.value) : undefined,
  });
}

/** @type {(form: HTMLFormElement, act: () => void) => void} */
const onSubmit = (form, act) =>
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });

/** @param {() => void} onReplaced Is called when the address has changed without a new entry in the history. */
export function listenToControls(onReplaced) {
  const applyFilter = () => {
    history.replaceState(history.state, "", href({ tenant: shown.tenant, name: name.value.trim() || undefined }));
    onReplaced();
  };
  name.addEventListener("input", applyFilter);
  onSubmit(filter, applyFilter);
  onSubmit(scope, applyScope);
  period.addEventListener("change", () => (period.value === BETWEEN ? showTimeFields() : applyScope()));
  onSubmit(lookUp, () => {
    location.hash = href(withKey(shown, normalise(key.value)));
    key.select();
  });
  tenant.addEventListener("change", () => (location.hash = href({ tenant: tenant.value })));
}
