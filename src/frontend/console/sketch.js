// The view of one sketch.

/** @import { Count, Question, Sketch } from "./api.js" */
/** @import { Address } from "./address.js" */
/** @import { View } from "./console.js" */

import { periodOf } from "./address.js";
import { Refusal, ask, attempt } from "./api.js";
import { asCommands, howToGrow } from "./commands.js";
import { element } from "./dom.js";
import { NONE, expiry, memory, sentence, whole, windowText } from "./format.js";
import { overTime } from "./history.js";
import { keyText, shorten } from "./keys.js";
import { learned } from "./learning.js";
import { lookUp } from "./lookup.js";
import { card, factList, link, problem } from "./parts.js";
import { rate } from "./readings.js";
import { heaviestGroups, topKeys } from "./top.js";

/** The error figure: the widest gap between bounds among the rows that are shown, so that it always fits them. @type {(counts: Count[]) => string} */
function widestBounds(counts) {
  if (counts.length === 0) return NONE;
  const gaps = counts.flatMap(({ lower, upper }) =>
    lower === undefined || upper === undefined ? [] : [BigInt(upper) - BigInt(lower)],
  );
  if (gaps.length < counts.length) return "no bounds";
  const widest = gaps.reduce((one, other) => (other > one ? other : one));
  return widest === 0n ? "0" : `≤ ${whole(widest)}`;
}

/** A warning marks code with backticks. If it advises growing, the command follows. @type {(sketch: Sketch, text: string) => HTMLElement} */
function warning(sketch, text) {
  const parts = sentence(text)
    .split("`")
    .map((part, index) => (index % 2 ? element("code", part) : part));
  const advised = /`update --memory (\w+)`/.exec(text)?.[1];
  return element("div.notice", element("p", ...parts), advised ? howToGrow(sketch, advised) : null);
}

/** `during` describes the sketch in the chosen period. @type {(sketch: Sketch, during: Sketch, counts: Count[]) => HTMLElement} */
function facts(sketch, during, counts) {
  /** @type {[string, string | null][]} */
  const all = [
    [sketch.groups === null ? "Total weight" : "Total weight of all groups", whole(during.total_weight)],
    ["Distinct keys", during.distinct_keys === undefined ? "not tracked" : `about ${whole(during.distinct_keys)}`],
    ["Keys a second", whole(rate(sketch))],
    ["Error of the keys shown", widestBounds(counts)],
    ["Kind", sketch.kind],
    ["Window", windowText(sketch)],
    ["Roll-ups", sketch.rollups.join(", ") || null],
    ["Groups with lists", sketch.groups === null ? null : `up to ${whole(sketch.groups)}`],
    ["Memory", memory(sketch.memory_bytes)],
    ["Durability", sketch.durability],
    ["Expires", expiry(sketch)],
    ["Shard", sketch.shard === null ? null : `${sketch.shard}`],
  ];
  return factList(all.flatMap(([name, value]) => (value === null ? [] : [[name, value]])));
}

/** Drops a period, a ranking or a group that this sketch does not have, as in an old address. @type {(address: Address, sketch: Sketch) => Address} */
function withoutUnsupported(address, { window_seconds, groups }) {
  const rank = ["rising", "falling"].find((known) => known === address.rank);
  const timeless = { span: undefined, from: undefined, to: undefined, rank: undefined };
  return {
    ...address,
    rank,
    ...(window_seconds === null ? timeless : {}),
    group: groups === null ? undefined : address.group,
  };
}

/** @type {(address: Address) => HTMLElement} */
export function title(address) {
  const { tenant, sketch, group } = address;
  const names =
    group === undefined
      ? [sketch]
      : [link(sketch, { ...address, group: undefined }), " / ", keyText(shorten(group), "group")];
  return element("h1", link(tenant, { tenant }), " / ", ...names);
}

/** @type {(asked: Address) => Promise<View>} */
export async function sketchView(asked) {
  const name = { tenant: asked.tenant, sketch: asked.sketch };
  const sketch = /** @type {Sketch} */ (await ask({ ...name, verb: "describe", options: { stats: true } }));
  const address = withoutUnsupported(asked, sketch);
  const about = { ...name, options: periodOf(address), group: address.group };
  /** @type {Question} */
  const describe = { ...name, verb: "describe", options: about.options };
  const [described, top, chosen, history, groups] = await Promise.all([
    Object.values(about.options).some(Boolean) ? /** @type {Promise<Sketch | Refusal>} */ (attempt(describe)) : sketch,
    topKeys(sketch, address, about),
    lookUp(sketch, address, about),
    overTime(sketch, about),
    sketch.groups === null ? null : heaviestGroups(address, about),
  ]);
  if (described instanceof Refusal) return { address, sketch, title: [title(address)], summary: [problem(described)] };
  const figures = card("facts", facts(sketch, described, [...top.counts, ...chosen.counts]), asCommands(describe));
  // A long period can be crowded when the window is not. If it has no warning, those of the window still hold.
  const warnings = described.warnings.length > 0 ? described.warnings : sketch.warnings;
  return {
    address,
    sketch,
    title: [title(address)],
    summary: [...warnings.map((text) => warning(sketch, text)), figures],
    top: [top.node],
    more: [...(groups ? [groups] : []), ...learned(sketch)],
    answer: chosen.nodes,
    history: [history],
  };
}
