// A sketch's total weight and distinct keys over time.

/** @import { Count, Interval, Question, Series, Sketch } from "./api.js" */
/** @import { Line, Step } from "./chart.js" */

import { Refusal, attempt } from "./api.js";
import { chart } from "./chart.js";
import { asCommands } from "./commands.js";
import { element } from "./dom.js";
import { duration } from "./format.js";
import { card, problem } from "./parts.js";
import { recordHistory } from "./readings.js";

export const NO_HISTORY =
  "This sketch has no time window, so it keeps no history. The chart shows what this page has seen.";

/** @type {(interval: Interval, count: Count) => Step} */
export const stepOf = ({ start, end }, count) => ({ ...count, start: Date.parse(start), end: Date.parse(end) });

/** Draws lines that have the points of this series. @type {(what: string, series: Series, lines: Line[]) => HTMLElement} */
export function seriesChart(what, { points }, lines) {
  const seconds = Math.max(...points.map(({ start, end }) => Date.parse(end) - Date.parse(start))) / 1000;
  const isFilling = Date.parse(points[points.length - 1].end) > Date.now();
  return chart(`${what} in each ${duration(seconds)}`, lines, isFilling);
}

/** @type {(sketch: Sketch) => HTMLElement[]} */
function sinceOpened({ tenant, name, total_weight }) {
  const steps = recordHistory(["total", tenant, name], { estimate: total_weight });
  return [
    chart("Total weight of the sketch", [{ name: "Total weight", steps }], false),
    element("p.quiet", NO_HISTORY),
  ];
}

/** @type {(series: Series) => HTMLElement[]} */
function totals(series) {
  const fields = /** @type {const} */ ([
    ["Total weight", "total_weight"],
    ["Distinct keys", "distinct_keys"],
  ]);
  const known = fields.filter(([, field]) => series.points.some((point) => point[field] !== undefined));
  return known.map(([name, field]) => {
    const steps = series.points.map((point) => stepOf(point, { estimate: point[field] ?? 0 }));
    return seriesChart(name, series, [{ name, steps }]);
  });
}

/** @type {(sketch: Sketch, about: Omit<Question, "verb">) => Promise<HTMLElement>} */
export async function overTime(sketch, about) {
  const heading = element("h2", "Over time");
  if (sketch.window_seconds === null) return card("history", heading, ...sinceOpened(sketch));
  /** @type {Question} */
  const question = { ...about, verb: "series" };
  const series = /** @type {Series | Refusal} */ (await attempt(question));
  if (series instanceof Refusal) return card("history", heading, problem(series));
  return card("history", heading, ...totals(series), asCommands(question));
}
