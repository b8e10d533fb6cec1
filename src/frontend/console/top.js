// A sketch's lists: its top keys, its rising and falling keys, and its heaviest groups.

/** @import { Count, Groups, Question, Row, Sketch, Top } from "./api.js" */
/** @import { Address } from "./address.js" */
/** @import { Child } from "./dom.js" */

import { withKey } from "./address.js";
import { Refusal, attempt } from "./api.js";
import { asCommands, howToInsert } from "./commands.js";
import { element, withAttributes } from "./dom.js";
import { between, signed, spanText, whole, windowText } from "./format.js";
import { keyText, shorten, spell } from "./keys.js";
import { COUNT_HEADINGS, bar, card, countCells, link, problem, table } from "./parts.js";

const TOP_KEYS = 25;
/** If no group is chosen, so many groups share the top keys. */
const TOP_GROUPS = 5;
const LISTED_GROUPS = 10;
/** @type {[string | undefined, string][]} */
const RANKINGS = [
  [undefined, "Top keys"],
  ["rising", "Rising"],
  ["falling", "Falling"],
];

/** @type {(address: Address) => HTMLElement} */
function tabs(address) {
  const tab = (/** @type {[string | undefined, string]} */ [rank, title]) =>
    withAttributes(link(title, { ...address, rank }), { "aria-current": String(rank === address.rank) });
  return element("nav.tabs", ...RANKINGS.map(tab));
}

/** @type {(sketch: Sketch, address: Address, top: Top) => Child[]} */
function whyEmpty(sketch, { span, from, to, group, rank }, top) {
  if (group !== undefined && top.groups?.[0]?.tracked === false) {
    const weight = `It weighs at most ${whole(top.total_weight)}, and its keys can still be looked up.`;
    return [element("p", `This group is not among the heaviest, so it has no list. ${weight}`)];
  }
  if (rank) return [element("p", `No key is ${rank}.`)];
  if (Number(top.total_weight) !== 0) return [element("p", "No key stands out enough to be listed.")];
  if ((from || to) && top.interval) return [element("p", `Nothing from ${between(top.interval)}.`)];
  const text =
    sketch.window_seconds === null
      ? "Nothing is counted here."
      : `Nothing in the last ${span ? spanText(span) : windowText(sketch)}.`;
  return [element("p", text), ...howToInsert(sketch)];
}

/** The cells that say which key a row is about. The key leads to its history. @type {(address: Address, row: Row) => { id: string, cells: Child[] }} */
function named(address, row) {
  const key = spell(row.key, row.key_base64);
  const group = row.group === undefined ? undefined : spell(row.group, row.group_base64);
  const index = group === address.group ? address.keys.indexOf(key) : -1;
  const opening = link(keyText(shorten(key)), withKey({ ...address, group }, key));
  const cells = [element("div", element(index < 0 ? "span" : `span.swatch.colour-${index}`), opening)];
  if (group !== undefined && address.group === undefined) {
    cells.unshift(link(keyText(shorten(group), "group"), { ...address, group }));
  }
  return { id: JSON.stringify([group, key]), cells };
}

/** @type {(sketch: Sketch, address: Address, top: Top, headings: string[]) => Child[]} */
function heaviest({ confidence, window_seconds }, address, top, headings) {
  const most = Math.max(1, ...top.keys.map(({ estimate, upper }) => Number(upper ?? estimate)));
  const rows = top.keys.map((row) => {
    const { id, cells } = named(address, row);
    const [lower, upper, estimate] = [row.lower, row.upper, row.estimate].map(
      (count) => Number(count ?? row.estimate) / most,
    );
    return { id, cells: [...cells, bar(lower, upper, estimate), ...countCells(row)] };
  });
  const bounds = [
    element("span.swatch.sure"),
    "Up to the lower bound. ",
    element("span.swatch.range"),
    `Between the bounds, which hold for ${100 * confidence}% of all keys. `,
    window_seconds === null ? null : "The lower bound leaves out a pane that has partly expired. ",
  ];
  const legend = top.keys[0].lower === undefined ? ["This kind gives no lower bound. "] : bounds;
  const missing = Number(top.cutoff) === 0 ? null : `Keys up to ${whole(top.cutoff)} may be missing.`;
  return [table([...headings, ".bars", ...COUNT_HEADINGS], rows), element("p.quiet", ...legend, missing)];
}

/** @type {(address: Address, top: Top, headings: string[]) => Child[]} */
function changes(address, { keys, cutoff, interval, before_interval }, headings) {
  const rows = keys.map((row) => {
    const { id, cells } = named(address, row);
    const change = row.within_noise
      ? element("span.quiet", `${signed(row.change)}*`)
      : element("b", signed(row.change));
    return { id, cells: [...cells, whole(row.before), whole(row.estimate), change] };
  });
  const notes = [
    interval && before_interval ? `This compares ${between(interval)} with ${between(before_interval)}. ` : null,
    keys.some((row) => row.within_noise) ? "* Chance or the sketch's error could explain this change. " : null,
    Number(cutoff) === 0 ? null : `Changes up to ${whole(cutoff)} may be missing.`,
  ];
  return [table([...headings, "Before.number", "Now.number", "Change.number"], rows), element("p.quiet", ...notes)];
}

/** `counts` are those whose bounds are shown. @type {(sketch: Sketch, address: Address, about: Omit<Question, "verb">) => Promise<{ node: HTMLElement, counts: Count[] }>} */
export async function topKeys(sketch, address, about) {
  const heading = sketch.window_seconds === null ? element("h2", "Top keys") : tabs(address);
  if (sketch.top_k === 0) {
    const text = element("p", "This sketch lists no keys, as it was made with ", element("code", "--top-k 0"), ".");
    return {
      node: card(
        "top",
        element("h2", "Top keys"),
        text,
        ...(Number(sketch.total_weight) === 0 ? howToInsert(sketch) : []),
      ),
      counts: [],
    };
  }
  const hasManyGroups = sketch.groups !== null && address.group === undefined;
  const size = hasManyGroups ? { k: `${TOP_KEYS / TOP_GROUPS}`, groups: `${TOP_GROUPS}` } : { k: `${TOP_KEYS}` };
  /** @type {Question} */
  const question = {
    ...about,
    verb: "top",
    options: { ...size, ...(address.rank ? { [address.rank]: true } : {}), ...about.options },
  };
  const top = /** @type {Top | Refusal} */ (await attempt(question));
  if (top instanceof Refusal) return { node: card("top", heading, problem(top)), counts: [] };
  const headings = hasManyGroups ? ["Group.group", "Key.name"] : ["Key.name"];
  const list = () => (address.rank ? changes(address, top, headings) : heaviest(sketch, address, top, headings));
  const body = top.keys.length === 0 ? whyEmpty(sketch, address, top) : list();
  return { node: card("top", heading, ...body, asCommands(question)), counts: address.rank ? [] : top.keys };
}

/** @type {(address: Address, about: Omit<Question, "verb">) => Promise<HTMLElement>} */
export async function heaviestGroups(address, about) {
  /** @type {Question} */
  const question = { ...about, verb: "groups", group: undefined, options: { k: `${LISTED_GROUPS}`, ...about.options } };
  const [heading, answer] = [
    element("h2", "Heaviest groups"),
    /** @type {Groups | Refusal} */ (await attempt(question)),
  ];
  if (answer instanceof Refusal) return card("groups", heading, problem(answer));
  const most = Math.max(1, ...answer.groups.map((row) => Number(row.total_weight)));
  const rows = answer.groups.map((row) => {
    const [group, share] = [spell(row.group, row.group_base64), Number(row.total_weight) / most];
    const name = withAttributes(link(keyText(shorten(group), "group"), { ...address, group }), {
      "aria-current": String(group === address.group),
    });
    return { id: group, cells: [name, bar(share, share, share), whole(row.total_weight)] };
  });
  const list =
    rows.length > 0 ? table(["Group.name", ".bars", "Total weight.number"], rows) : element("p", "There are none.");
  return card("groups", heading, list, asCommands(question));
}
