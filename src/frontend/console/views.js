// Turns the server's answers into elements.

/** @import { Count, Listing, Place, Routing, Sketch, Top, Whole } from "./api.js" */
/** @import { Child } from "./dom.js" */
/** @typedef {(sketch: Sketch) => number | null} Rates */

import { element, having } from "./dom.js";

const NONE = "–";

/** @type {(number: Whole) => string} */
const whole = (number) => number.toLocaleString("en-US", { maximumFractionDigits: 0 });

/** @type {(share: number) => string} */
const percent = (share) => `${(100 * share).toFixed(1)}%`;

/** @type {(amount: number, units: [number, string][]) => string} */
function inUnits(amount, units) {
  const [size, name] = units.findLast(([size]) => amount >= size) ?? units[0];
  return `${(amount / size).toLocaleString("en-US", { maximumFractionDigits: 1 })} ${name}`;
}

/** @type {(bytes: number) => string} */
const memory = (bytes) =>
  inUnits(bytes, [
    [1, "B"],
    [2 ** 10, "KiB"],
    [2 ** 20, "MiB"],
    [2 ** 30, "GiB"],
  ]);

/** @type {(sketch: Sketch) => string} */
function span({ window_seconds, window_arrivals }) {
  if (window_arrivals !== null) return `${whole(window_arrivals)} arrivals`;
  if (window_seconds === null) return "all time";
  return inUnits(window_seconds, [
    [1, "s"],
    [60, "min"],
    [3600, "h"],
    [86400, "d"],
  ]);
}

/** @type {(sketch: Sketch) => string} */
const error = ({ spread }) => {
  if (spread === undefined) return NONE;
  return spread === null ? "no bounds" : `${spread === 0 ? "" : "≤ "}${whole(spread)}`;
};

/** @type {(rate: number | null) => string} */
const perSecond = (rate) => (rate === null ? NONE : whole(rate));

/** @type {(text: string, ...path: string[]) => HTMLElement} */
const link = (text, ...path) => having(element("a", text), { href: `#/${path.map(encodeURIComponent).join("/")}` });

/** @type {(key: string) => HTMLElement} */
const keyText = (key) =>
  key === "" ? element("i.quiet", "the empty key") : having(element("span.key", key), { title: key });

/** @type {(text: string) => HTMLElement} */
export const problem = (text) => element("p.notice.problem", text);

/**
 * @param {string[]} headings Each with any class of its column after a dot.
 * @param {Child[][]} rows
 * @returns {HTMLElement}
 */
function table(headings, rows) {
  const columns = headings.map((heading) => heading.split("."));
  /** @type {(tag: string, cells: Child[]) => HTMLElement} */
  const row = (tag, cells) =>
    element("tr", ...cells.map((cell, at) => element([tag, ...columns[at].slice(1)].join("."), cell)));
  return element(
    "table",
    element(
      "thead",
      row(
        "th",
        columns.map(([text]) => text),
      ),
    ),
    element("tbody", ...rows.map((cells) => row("td", cells))),
  );
}

/**
 * Solid up to `from`, shaded from there to `to`, and with a mark; all as shares of its width.
 * @type {(from: number, to: number, mark: number) => HTMLElement}
 */
function bar(from, to, mark) {
  /** @type {(share: number) => number} */
  const within = (share) => 100 * Math.min(Math.max(share, 0), 1);
  /** @type {(name: string, left: number, right?: number) => HTMLElement} */
  const part = (name, left, right) => {
    const made = element(`span.${name}`);
    made.style.left = `${within(left)}%`;
    if (right !== undefined) made.style.width = `${within(right) - within(left)}%`;
    return made;
  };
  return having(element("div.bar", part("sure", 0, from), part("range", from, to), part("mark", mark)), {
    "aria-hidden": "true",
  });
}

/** @type {(tenant: string, listing: Listing, rates: Rates, isFirstPage: boolean) => HTMLElement[]} */
export function listing(tenant, { sketches, damaged, next }, rates, isFirstPage) {
  const rows = sketches.map((sketch) => [
    element(
      "span",
      link(sketch.name, tenant, sketch.name),
      sketch.warnings.length ? having(element("span", " ⚠"), { title: sketch.warnings.join("\n") }) : null,
    ),
    sketch.kind,
    span(sketch),
    memory(sketch.memory_bytes),
    whole(sketch.total_weight),
    perSecond(rates(sketch)),
    error(sketch),
  ]);
  const create = `oftener create clicks${tenant === "default" ? "" : ` --tenant ${tenant}`}`;
  const headings = [
    "Name",
    "Kind",
    "Window",
    "Memory.number",
    "Total weight.number",
    "Keys a second.number",
    "Error.number",
  ];
  return [
    element("h1", `Sketches of ${tenant}`),
    ...damaged.map(({ name, reason }) => problem(`${name} is not served: ${reason}`)),
    element(
      "section.card",
      rows.length
        ? table(headings, rows)
        : element("p", "There are no sketches here. Make one with ", element("code", create), "."),
      rows.length ? element("p.quiet", "The error is how far apart a key's bounds can be.") : null,
      isFirstPage && next === null
        ? null
        : element(
            "p",
            isFirstPage ? null : link("First page", tenant),
            " ",
            next === null ? null : link("Next page", tenant, "", next),
          ),
    ),
  ];
}

/** @type {(sketch: Sketch, rates: Rates) => HTMLElement[]} */
export function summary(sketch, rates) {
  const facts = [
    ["Kind", sketch.kind],
    ["Window", span(sketch)],
    ...(sketch.rollups.length ? [["Roll-ups", sketch.rollups.join(", ")]] : []),
    ...(sketch.groups === null ? [] : [["Groups with lists", whole(sketch.groups)]]),
    ["Memory", memory(sketch.memory_bytes)],
    ["Total weight", whole(sketch.total_weight)],
    ["Distinct keys", sketch.distinct_keys === undefined ? "Not tracked" : `About ${whole(sketch.distinct_keys)}`],
    ["Keys a second", perSecond(rates(sketch))],
    ["Error", error(sketch)],
    ["Durability", sketch.durability],
  ];
  return [
    element("h1", link(sketch.tenant, sketch.tenant), ` / ${sketch.name}`),
    ...sketch.warnings.map((warning) => element("p.notice", warning)),
    element(
      "section.card",
      element("dl", ...facts.map(([name, value]) => element("div", element("dt", name), element("dd", value)))),
    ),
  ];
}

/** @type {(sketch: Sketch, top: Top | null) => HTMLElement[]} */
export function details(sketch, top) {
  const routing = sketch.routing ? [partitions(sketch.routing, Number(sketch.total_weight))] : [];
  return [element("section.card.top", element("h2", "Top keys"), ...topKeys(sketch, top)), ...routing];
}

/** @type {(sketch: Sketch, top: Top | null) => HTMLElement[]} */
function topKeys({ confidence, total_weight, groups }, top) {
  if (top === null)
    return [element("p", "This sketch lists no keys, as it was made with ", element("code", "--top-k 0"), ".")];
  if (top.keys.length === 0)
    return [
      element(
        "p",
        Number(total_weight) === 0 ? "Nothing has been counted yet." : "No key stands out enough to be listed.",
      ),
    ];
  const most = Math.max(1, ...top.keys.map(({ estimate, upper }) => Number(upper ?? estimate)));
  const rows = top.keys.map(({ group, key, estimate, lower, upper }) => [
    ...(group === undefined ? [] : [keyText(group)]),
    keyText(key),
    bar(Number(lower ?? estimate) / most, Number(upper ?? estimate) / most, Number(estimate) / most),
    ...[estimate, lower, upper].map((count) => (count === undefined ? NONE : whole(count))),
  ]);
  const legend =
    top.keys[0].lower === undefined
      ? ["This kind gives no lower bound. "]
      : [
          element("span.swatch.sure"),
          "Up to the lower bound. ",
          element("span.swatch.range"),
          `Between the bounds, which hold for ${100 * confidence}% of all keys. `,
        ];
  return [
    table(
      [...(groups === null ? [] : ["Group"]), "Key", ".chart", "Estimate.number", "Lower.number", "Upper.number"],
      rows,
    ),
    element("p.quiet", ...legend, top.cutoff === 0 ? null : `Keys up to ${whole(top.cutoff)} may be missing.`),
  ];
}

/** @type {(routing: Routing, total: number) => HTMLElement} */
function partitions({ model, drift, partitions, buckets }, total) {
  /** @type {(place: Place, holder: string) => Child[]} */
  const row = ({ threshold, weight, expected_share }, holder) => {
    const share = Number(weight) / Math.max(total, 1);
    return [
      threshold === null ? "−∞" : threshold.toFixed(3),
      holder,
      bar(share, share, expected_share),
      percent(share),
      percent(expected_share),
    ];
  };
  const rows = partitions.map((place) => row(place, `${place.depth} × ${whole(place.width)} words`));
  if (buckets) rows.push(row(buckets, `${whole(buckets.used)} of ${whole(buckets.capacity)} unique buckets`));
  return element(
    "section.card.partitions",
    element("h2", "Partitions"),
    table(["From score.number", "Counted in", ".chart", "Weight.number", "Expected.number"], rows),
    element(
      "p.quiet",
      `The model ${model} gives the scores. The mark is the share that the sample led to expect; the drift is ${percent(drift)}.`,
    ),
  );
}

/** @type {(count: Count) => HTMLElement} */
export function answer({ key, estimate, lower, upper, degraded }) {
  const bounds = [
    lower === undefined ? "" : `at least ${whole(lower)}`,
    upper === undefined ? "" : `at most ${whole(upper)}`,
  ];
  return element(
    "p",
    keyText(key),
    ": ",
    element("b", whole(estimate)),
    element(
      "span.quiet",
      ` (${bounds.filter(Boolean).join(", ") || "no bounds"}${degraded ? "; the oracle gave no score" : ""})`,
    ),
  );
}
