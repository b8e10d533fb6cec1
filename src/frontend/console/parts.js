// The pieces that several views share.

/** @import { Count } from "./api.js" */
/** @import { Child } from "./dom.js" */

import { href } from "./address.js";
import { element, withAttributes, withId } from "./dom.js";
import { sentence, whole } from "./format.js";

export const COUNT_HEADINGS = ["Estimate.number", "Lower.number", "Upper.number"];

/** @type {(count: Count) => string[]} */
export const countCells = ({ estimate, lower, upper }) => [estimate, lower, upper].map(whole);

/** @type {(text: Child, address: Parameters<typeof href>[0]) => HTMLElement} */
export const link = (text, address) => withAttributes(element("a", text), { href: href(address) });

/** @type {(failure: Error) => HTMLElement} */
export const problem = ({ message }) => element("p.notice.problem", sentence(message));

/** @type {(name: string, ...children: Child[]) => HTMLElement} */
export const card = (name, ...children) => withId(name, element(`section.card.${name}`, ...children));

/** @type {(facts: [string, string][]) => HTMLElement} */
export const factList = (facts) =>
  element("dl", ...facts.map(([name, value]) => element("div", element("dt", name), element("dd", value))));

/**
 * Each cell carries its heading, which a phone shows above it.
 * @param {string[]} headings Each with any class of its column after a dot.
 * @param {{ id: string, cells: Child[] }[]} rows
 * @returns {HTMLElement}
 */
export function table(headings, rows) {
  const columns = headings.map((heading) => heading.split("."));
  /** @type {(tag: string, cell: Child, index: number) => HTMLElement} */
  const cellAt = (tag, cell, index) => {
    const [heading, ...classes] = columns[index];
    return withAttributes(element([tag, ...classes].join("."), cell), { "data-heading": heading });
  };
  const head = element("tr", ...columns.map(([heading], index) => cellAt("th", heading, index)));
  const body = rows.map(({ id, cells }) =>
    withId(id, element("tr", ...cells.map((cell, index) => cellAt("td", cell, index)))),
  );
  return element("table", element("thead", head), element("tbody", ...body));
}

/**
 * Solid up to `from`, shaded from there to `to`, and with a mark; all as shares of its width.
 * @type {(from: number, to: number, mark: number) => HTMLElement}
 */
export function bar(from, to, mark) {
  /** @type {(share: number) => number} */
  const within = (share) => 100 * Math.min(Math.max(share, 0), 1);
  /** @type {(name: string, left: number, right?: number) => HTMLElement} */
  const part = (name, left, right) => {
    const made = element(`span.${name}`);
    made.style.left = `${within(left)}%`;
    if (right !== undefined) made.style.width = `${within(right) - within(left)}%`;
    return made;
  };
  return withAttributes(element("div.bar", part("sure", 0, from), part("range", from, to), part("mark", mark)), {
    "aria-hidden": "true",
  });
}
