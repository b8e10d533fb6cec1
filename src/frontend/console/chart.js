// Counts over time, as lines with a band between their bounds.

/** @import { Count } from "./api.js" */
/** @typedef {Count & { start: number, end: number }} Step Its times are milliseconds since 1970. */
/** @typedef {{ name: string, steps: Step[] }} Line */

import { element, shape } from "./dom.js";
import { brief, clock, whole } from "./format.js";

/** The drawing is a square with this side, which the style stretches. */
const SIDE = 1000;

/** A round number at or above this one, whose half is whole too. @type {(number: number) => number} */
function roundUp(number) {
  if (number <= 0) return 0;
  const power = 10 ** Math.floor(Math.log10(number));
  const multiples = power === 1 ? [2, 4, 6, 8, 10] : [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10];
  return power * (multiples.find((multiple) => power * multiple >= number) ?? 10);
}

/** @type {(name: string, step: Step) => string} */
function reading(name, { estimate, lower, upper }) {
  const bounds = lower === undefined || upper === undefined ? "" : ` (${whole(lower)} to ${whole(upper)})`;
  return `${name}: ${whole(estimate)}${bounds}`;
}

/**
 * @param {string} caption
 * @param {Line[]} lines Each has the colour of its index.
 * @param {boolean} isFilling Whether the last step is not over yet.
 * @returns {HTMLElement}
 */
export function chart(caption, lines, isFilling) {
  const steps = lines.flatMap((line) => line.steps);
  const counts = steps.flatMap(({ estimate, lower, upper }) => [estimate, lower ?? 0, upper ?? 0].map(Number));
  const [bottom, top] = [0 - roundUp(-Math.min(...counts, 0)), roundUp(Math.max(...counts, 1))];
  const [first, last] = [Math.min(...steps.map((step) => step.start)), Math.max(...steps.map((step) => step.end))];
  /** @type {(time: number) => number} */
  const x = (time) => Math.round((10 * SIDE * (time - first)) / (last - first)) / 10;
  /** @type {(steps: Step[], field: "estimate" | "lower" | "upper") => string[]} */
  const corners = (steps, field) =>
    steps.flatMap((step) => {
      const y = ((SIDE * (top - Number(step[field] ?? step.estimate))) / (top - bottom)).toFixed(1);
      return [`${x(step.start)},${y}`, `${x(step.end)},${y}`];
    });
  const drawn = lines.map(({ steps }, index) =>
    shape(
      "g",
      { class: `colour-${index}` },
      shape("polygon", { points: [...corners(steps, "upper"), ...corners(steps, "lower").reverse()].join(" ") }),
      shape("polyline", { points: corners(steps, "estimate").join(" ") }),
    ),
  );
  // A column for each step shows its figures under the pointer. Lines that began later lack the first steps.
  const longest = lines.map((line) => line.steps).reduce((one, other) => (other.length > one.length ? other : one));
  const columns = longest.map(({ start, end }, index) => {
    const fromEnd = index - longest.length;
    const figures = lines.flatMap(({ name, steps }) =>
      -fromEnd > steps.length ? [] : [reading(name, steps[steps.length + fromEnd])],
    );
    const isOpen = isFilling && fromEnd === -1;
    const text = [`${clock(start)} to ${clock(end)}${isOpen ? ", so far" : ""}`, ...figures].join("\n");
    const place = { x: x(start), y: 0, width: (x(end) - x(start)).toFixed(1), height: SIDE };
    return shape("rect", { ...place, class: isOpen ? "filling" : "" }, shape("title", {}, text));
  });
  const frame = { viewBox: `0 0 ${SIDE} ${SIDE}`, preserveAspectRatio: "none", role: "img", "aria-label": caption };
  return element(
    "figure",
    element("figcaption", caption),
    element("div.counts", ...[top, (top + bottom) / 2, bottom].map((count) => element("span", brief(count)))),
    shape("svg", frame, shape("line", { x1: 0, x2: SIDE, y1: SIDE / 2, y2: SIDE / 2 }), ...drawn, ...columns),
    element("div.times", ...[first, last].map((time) => element("span", clock(time)))),
  );
}
