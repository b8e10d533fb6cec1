// What the page has seen since it was opened. A sketch without a time window has no other history.

/** @import { Count, Sketch } from "./api.js" */
/** @import { Step } from "./chart.js" */

/** Rates are means over about this long. */
const RATE_MS = 5000;
const MIN_RATE_MS = 500;
const KEPT_MS = 300_000;

/** @type {Map<string, { time: number, count: Count }[]>} */
const readings = new Map();

export const forgetReadings = () => readings.clear();

/** @type {(id: unknown[], count: Count, keptMs: number) => { time: number, count: Count }[]} */
function record(id, count, keptMs) {
  const [name, now] = [JSON.stringify(id), Date.now()];
  const recent = [...(readings.get(name) ?? []).filter(({ time }) => now - time < keptMs), { time: now, count }];
  readings.set(name, recent);
  return recent;
}

/** The keys inserted a second, or null until that is known. @type {(sketch: Sketch) => number | null} */
export function rate({ tenant, name, inserted_keys }) {
  if (inserted_keys === undefined) return null;
  const recent = record(["inserted", tenant, name], { estimate: inserted_keys }, RATE_MS);
  // The count of inserted keys starts from 0 when the server restarts.
  const first = recent.find(({ count }) => count.estimate <= inserted_keys) ?? recent[0];
  const elapsed = Date.now() - first.time;
  return elapsed < MIN_RATE_MS ? null : (1000 * (inserted_keys - Number(first.count.estimate))) / elapsed;
}

/** Records a count, and returns the counts so far as a chart's steps. @type {(id: unknown[], count: Count) => Step[]} */
export const recordHistory = (id, count) =>
  record(id, count, KEPT_MS).map(({ time, count }, index, all) => ({
    ...count,
    start: time,
    end: all.at(index + 1)?.time ?? time + 1000,
  }));
