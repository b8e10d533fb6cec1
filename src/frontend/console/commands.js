// Questions as shell commands. A shared address can put any text into them, so every word is quoted.

/** @import { Question, Sketch } from "./api.js" */

import { hasToken, request } from "./api.js";
import { byId, element, withId } from "./dom.js";
import { isPlain, spell, splitAtEscapes } from "./keys.js";

/** Parameters of the HTTP API for which the command line has no flags. */
const ONLY_BY_HTTP = ["stats", "page_token"];

/** The main port. On the admin port, the server says where that listens. @returns {URL} */
function mainUrl() {
  const stated = byId("main-url", HTMLMetaElement).content;
  if (!URL.canParse(stated)) return new URL(".", location.href);
  const url = new URL(stated);
  if (["0.0.0.0", "[::]"].includes(url.hostname)) url.hostname = location.hostname;
  return url;
}

/** @type {(text: string) => string} */
const quoted = (text) =>
  /^[\w%+,./:=@-]+$/.test(text) && text[0] !== "=" ? text : `'${text.replaceAll("'", "'\\''")}'`;

/** A spelling as one word of bash or zsh. @type {(spelling: string) => string} */
function word(spelling) {
  if (isPlain(spelling)) return quoted(spelling);
  const parts = splitAtEscapes(spelling).map((part, index) => (index % 2 ? part : part.replace(/[\\']/g, "\\$&")));
  return `$'${parts.join("")}'`;
}

/** @type {(name: string, spelling: string | true) => string} */
function flag(name, spelling) {
  const dashed = name.length === 1 ? `-${name}` : `--${name}`;
  return spelling === true ? dashed : `${dashed}${spelling.startsWith("-") ? "=" : " "}${word(spelling)}`;
}

/** @type {(tenant: string, words: string[], last?: string[]) => string} */
function oftener(tenant, words, last = []) {
  const { protocol, hostname, port } = mainUrl();
  const address = protocol === "https:" ? `https://${hostname}:${port || 443}` : `${hostname}:${port || 80}`;
  const whose = tenant === "default" ? [] : [flag("tenant", spell(tenant))];
  return ["oftener", ...words, ...whose, flag("addr", address), ...last].join(" ");
}

/** @type {(request: { path: string, body?: string }, method?: string) => string} */
function curl({ path, body }, method) {
  const words = ["curl", ...(method ? ["-X", method] : []), quoted(`${mainUrl()}${path}`)];
  if (body !== undefined) words.push("-d", quoted(body));
  if (hasToken()) words.push('-H "Authorization: Bearer $OFTENER_TOKEN"');
  return words.join(" ");
}

/** @type {(question: Question) => string | null} */
function command({ verb, tenant, sketch, options, keys = [], group }) {
  // No argument of a program can hold a NUL.
  if ([...keys, group ?? ""].some((spelling) => spelling.includes("\\x00"))) return null;
  const flags = Object.entries(options).flatMap(([name, value]) =>
    !value || ONLY_BY_HTTP.includes(name) ? [] : [flag(name, value === true ? value : spell(value))],
  );
  if (group !== undefined) flags.push(flag("group", group));
  const start = sketch === undefined ? [verb] : [verb, word(spell(sketch))];
  return keys.some((key) => key.startsWith("-"))
    ? oftener(tenant, [...start, ...flags], ["--", ...keys.map(word)])
    : oftener(tenant, [...start, ...keys.map(word), ...flags]);
}

/** @type {(commands: string[], curls: string[]) => HTMLElement[]} */
const bothWays = (commands, curls) => [
  commands.length > 0
    ? element("pre.command", commands.join("\n"))
    : element("p.quiet", "A command cannot take a key with a NUL byte as an argument."),
  element("pre.curl", curls.join("\n")),
  ...(hasToken() ? [element("p.quiet", "Both take your token from the variable OFTENER_TOKEN.")] : []),
];

/** @type {(...questions: Question[]) => HTMLElement} */
export function asCommands(...questions) {
  const commands = questions.map(command).filter((line) => line !== null);
  const curls = questions.map((question) => curl(request(question)));
  return withId(
    "commands",
    element("details", element("summary", "As a command, and as curl"), ...bothWays(commands, curls)),
  );
}

/** @type {(sketch: Pick<Sketch, "tenant" | "name" | "groups">) => [string, string]} */
function insertion({ tenant, name, groups }) {
  const { path } = request({ verb: "describe", tenant, sketch: name, options: {} });
  const [keys, group] = [["/home", "/pay", "/home"], groups === null ? undefined : "acme"];
  const rows = keys.map((key) => `${group ? `${group},` : ""}${key}\\n`).join("");
  const flags = group ? ["--no-header --group-column 1 --column 2"] : [];
  return [
    `printf '${rows}' | ${oftener(tenant, ["insert", word(name), ...flags])}`,
    curl({ path: `${path}/insert`, body: JSON.stringify({ keys, group }) }),
  ];
}

/** @type {(sketch: Sketch) => HTMLElement[]} */
export function howToInsert(sketch) {
  const [command, curl] = insertion(sketch);
  return [element("p", "Count some keys with the command line, or with curl:"), ...bothWays([command], [curl])];
}

/** @type {(tenant: string) => HTMLElement[]} */
export function howToBegin(tenant) {
  const [insert, post] = insertion({ tenant, name: "clicks", groups: null });
  const { path } = request({ verb: "describe", tenant, sketch: "clicks", options: {} });
  return [
    element("p", "There are no sketches here. Make one and count some keys with the command line, or with curl:"),
    ...bothWays(
      [oftener(tenant, ["create clicks --window 5m"]), insert],
      [curl({ path, body: '{"window":"5m"}' }, "PUT"), post],
    ),
  ];
}

/** @type {(sketch: Sketch, memory: string) => HTMLElement} */
export const howToGrow = ({ tenant, name }, memory) =>
  element("pre.command", oftener(tenant, ["update", word(name), flag("memory", memory)]));
