// What a learned sketch has made of its stream.

/** @import { Learning, Place, Routing, Sketch } from "./api.js" */

import { element } from "./dom.js";
import { memory, percent, whole } from "./format.js";
import { bar, card, factList, table } from "./parts.js";

/** @type {(routing: Routing, total: number) => HTMLElement} */
function partitions({ model, drift, partitions, buckets }, total) {
  const row = (/** @type {Place} */ { threshold, weight, expected_share }, /** @type {string} */ holder) => {
    const [share, from] = [Number(weight) / Math.max(total, 1), threshold === null ? "−∞" : threshold.toFixed(3)];
    return {
      id: from,
      cells: [holder, bar(share, share, expected_share), from, percent(share), percent(expected_share)],
    };
  };
  const rows = partitions.map((place) => row(place, `${place.depth} × ${whole(place.width)} words`));
  if (buckets) rows.push(row(buckets, `${whole(buckets.used)} of ${whole(buckets.capacity)} unique buckets`));
  const legend = `The model ${model} gives the scores. The mark is the share that the sample led to expect; the drift is ${percent(drift)}.`;
  return card(
    "partitions",
    element("h2", "Partitions"),
    table(["Counted in.name", ".bars", "From score.number", "Weight.number", "Expected.number"], rows),
    element("p.quiet", legend),
  );
}

/** @type {(learning: Learning) => HTMLElement} */
const buckets = ({ keys, weight_share, bytes, drift }) =>
  card(
    "learning",
    element("h2", "What the window has learned"),
    factList([
      ["Keys with buckets", whole(keys)],
      ["Their share of the weight", percent(weight_share)],
      ["Their memory", memory(bytes)],
      ["Drift", percent(drift)],
    ]),
    element(
      "p.quiet",
      "A key that recurs gets a bucket, in which it is counted exactly. These figures are of the last finished pane.",
    ),
  );

/** @type {(sketch: Sketch) => HTMLElement[]} */
export const learned = ({ routing, learning, total_weight }) => [
  ...(routing ? [partitions(routing, Number(total_weight))] : []),
  ...(learning ? [buckets(learning)] : []),
];
