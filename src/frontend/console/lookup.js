// The keys that the reader has chosen: their counts now, and over time.

/** @import { Count, Question, Series, Sketch } from "./api.js" */
/** @import { Address } from "./address.js" */

import { withoutKey } from "./address.js";
import { Refusal, attempt } from "./api.js";
import { chart } from "./chart.js";
import { asCommands } from "./commands.js";
import { element, withAttributes } from "./dom.js";
import { NO_HISTORY, seriesChart, stepOf } from "./history.js";
import { keyText, shorten } from "./keys.js";
import { COUNT_HEADINGS, countCells, link, problem, table } from "./parts.js";
import { recordHistory } from "./readings.js";

const HINT =
  "Click a key in the list, or type one. Write a byte that cannot be typed as the list shows it, such as \\x00.";
const BANDS = "A line is the estimate, and its band lies between the bounds.";

/** @type {(address: Address, counts: Count[]) => HTMLElement} */
function countTable(address, counts) {
  const rows = address.keys.map((key, index) => {
    const remove = withAttributes(link("×", withoutKey(address, key)), { "aria-label": `Remove ${shorten(key)}` });
    const name = element("div.opened", element(`span.swatch.colour-${index}`), keyText(key));
    return { id: key, cells: [name, ...(counts[index] ? countCells(counts[index]) : [null, null, null]), remove] };
  });
  return table(["Key.name", ...COUNT_HEADINGS, ".remove"], rows);
}

/** @type {(keys: string[], series: Series) => HTMLElement} */
function keyHistory(keys, series) {
  const { points } = series;
  const lines = keys.map((key, index) => ({
    name: shorten(key),
    steps: points.map((point, step) => stepOf(point, series.keys[index * points.length + step])),
  }));
  return seriesChart("Count", series, lines);
}

/** @type {(address: Address, counts: Count[]) => HTMLElement} */
function sinceOpened({ tenant, sketch, group, keys }, counts) {
  const lines = keys.map((key, index) => ({
    name: shorten(key),
    steps: recordHistory(["key", tenant, sketch, group, key], counts[index]),
  }));
  return chart("Count", lines, false);
}

/** @type {(sketch: Sketch, address: Address, about: Omit<Question, "verb">) => Promise<{ nodes: HTMLElement[], counts: Count[] }>} */
export async function lookUp(sketch, address, about) {
  const { keys } = address;
  if (sketch.groups !== null && address.group === undefined) {
    const hint = element(
      "p.quiet",
      "This sketch counts each key within a group. Choose a group, or click a key in the list.",
    );
    return { nodes: keys.length > 0 ? [countTable(address, []), hint] : [hint], counts: [] };
  }
  if (keys.length === 0) return { nodes: [element("p.quiet", HINT)], counts: [] };
  /** @type {Question[]} */
  const [query, history] = [
    { ...about, verb: "query", keys },
    { ...about, verb: "series", keys },
  ];
  const [answer, series] = /** @type {[{ keys: Count[] } | Refusal, Series | Refusal | null]} */ (
    await Promise.all([attempt(query), sketch.window_seconds === null ? null : attempt(history)])
  );
  if (answer instanceof Refusal) return { nodes: [countTable(address, []), problem(answer)], counts: [] };
  const nodes = [countTable(address, answer.keys)];
  if (answer.keys.some((count) => count.degraded)) {
    nodes.push(
      element("p.notice", "The oracle gave no score for some of these keys, so their bounds are wider than usual."),
    );
  }
  if (series === null) nodes.push(sinceOpened(address, answer.keys), element("p.quiet", NO_HISTORY), asCommands(query));
  else if (series instanceof Refusal) nodes.push(problem(series), asCommands(query));
  else nodes.push(keyHistory(keys, series), element("p.quiet", BANDS), asCommands(query, history));
  return { nodes, counts: answer.keys };
}
