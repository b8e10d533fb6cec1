// The view of a tenant's sketches.

/** @import { Listing, Question, Sketch } from "./api.js" */
/** @import { Address } from "./address.js" */
/** @import { View } from "./console.js" */
/** @import { Child } from "./dom.js" */

import { ask, hasToken } from "./api.js";
import { asCommands, howToBegin } from "./commands.js";
import { element, withAttributes, withId } from "./dom.js";
import { expiry, memory, whole, windowText } from "./format.js";
import { card, link, table } from "./parts.js";
import { rate } from "./readings.js";

const HEADINGS = [
  "Name.name",
  "Kind",
  "Window",
  ...["Memory", "Total weight", "Distinct keys", "Keys a second", "Expires"].map((heading) => `${heading}.number`),
];

/** @type {(sketch: Sketch) => { id: string, cells: Child[] }} */
function row(sketch) {
  const { tenant, name, warnings } = sketch;
  const sign = withAttributes(element("span.warned", " ⚠"), {
    title: warnings.join("\n"),
    role: "img",
    "aria-label": "has a warning",
  });
  const cells = [
    element("span", link(name, { tenant, sketch: name }), warnings.length > 0 ? sign : null),
    sketch.kind,
    windowText(sketch),
    memory(sketch.memory_bytes),
    ...[sketch.total_weight, sketch.distinct_keys, rate(sketch)].map(whole),
    expiry(sketch),
  ];
  return { id: name, cells: sketch.shard === null ? cells : [...cells, `${sketch.shard}`] };
}

/** @type {(address: Address, listing: Listing) => HTMLElement} */
function pager({ tenant, name }, { sketches, damaged, unreachable, position, next_page_token }) {
  const { total, offset, previous_page_token } = position;
  const shown = sketches.length + damaged.length + unreachable.length;
  const range =
    shown === total ? "" : shown === 0 ? "None of " : `${whole(offset + 1)} to ${whole(offset + shown)} of `;
  /** @type {(text: string, token: string | null) => Child} */
  const page = (text, token) =>
    token === null ? null : withId(text, link(text, { tenant, name, page: token || undefined }));
  return element(
    "nav.pager",
    element("span.quiet", `${range}${whole(total)} ${total === 1 ? "sketch" : "sketches"}`),
    page("Previous page", previous_page_token),
    page("Next page", next_page_token),
  );
}

/** @type {(address: Address) => Promise<View>} */
export async function listView(address) {
  const { tenant, name, page } = address;
  /** @type {Question} */
  const question = { verb: "list", tenant, options: { contains: name, page_token: page } };
  const listing = /** @type {Listing} */ (await ask({ ...question, options: { ...question.options, stats: true } }));
  const { sketches, damaged, unreachable, position } = listing;
  const title = [element("h1", `Sketches of ${tenant}`)];
  if (position.total === 0 && !name) return { address, title, summary: [card("begin", ...howToBegin(tenant))] };
  const unserved = [
    ...damaged.map(({ name, reason }) => `${name} is not served: ${reason}.`),
    ...(unreachable.length > 0 ? [`No server answers for the shard of ${unreachable.join(", ")}.`] : []),
  ];
  const headings = sketches.some((sketch) => sketch.shard !== null) ? [...HEADINGS, "Shard.number"] : HEADINGS;
  const list = sketches.length > 0 ? [table(headings, sketches.map(row))] : [];
  const body =
    position.total === 0
      ? [element("p", "No sketch has such a name.")]
      : [
          pager(address, listing),
          ...list,
          position.total > sketches.length && list.length > 0 ? pager(address, listing) : null,
        ];
  const problems = unserved.map((text) => element("p.notice.problem", text));
  return { address, title, hasFilter: true, summary: [...problems, card("sketches", ...body, asCommands(question))] };
}

/** For an address in a tenant that the reader cannot use. @type {(address: Address, own: string) => View} */
export function foreignView(address, own) {
  const reason = hasToken() ? "It does not exist, or your token is for another." : "It does not exist.";
  const way = element("p", link(`Go to the sketches of ${own}`, { tenant: own }));
  const text = element("p", `This address is in the tenant ${address.tenant}. ${reason}`);
  return { address, title: [element("h1", "Another tenant")], summary: [card("foreign", text, way)] };
}
