// Keys and groups are any bytes. The page holds each as a spelling: escaped text from which the bytes can be read back.
//
// A spelling is the key's own text, with `\xNN` for each byte that is invisible or is not UTF-8. A backslash stands for
// itself, as in `C:\Users`, unless it would be taken for such an escape. It is then `\x5c`.

import { element } from "./dom.js";

const ESCAPE = /(\\x(?:[01][0-9a-f]|5c|7f|[89a-f][0-9a-f]))/;
const ESCAPES = new RegExp(ESCAPE, "g");
const INVISIBLE = /(?! )[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}\u2800]/gu;
/** In a string with one character for each byte, what may be one character of UTF-8 beyond ASCII. */
const SEQUENCE = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|[\x80-\xff]/g;
/** A long key keeps its end too, since that is often where URLs differ. */
const [SHOWN_HEAD, SHOWN_TAIL] = [140, 60];

const [encoder, decoder] = [new TextEncoder(), new TextDecoder("utf-8", { fatal: true, ignoreBOM: true })];

/** @type {(bytes: Uint8Array) => string} */
const escaped = (bytes) => Array.from(bytes, (byte) => `\\x${byte.toString(16).padStart(2, "0")}`).join("");

/** @type {(text: string) => string} */
const guardBackslashes = (text) => text.replace(ESCAPES, (escape) => `\\x5c${escape.slice(1)}`);

/** @type {(text: string) => string} */
const revealInvisible = (text) => text.replace(INVISIBLE, (character) => escaped(encoder.encode(character)));

/** @type {(sequence: string) => string} */
function decode(sequence) {
  const bytes = Uint8Array.from(sequence, (byte) => byte.charCodeAt(0));
  try {
    return decoder.decode(bytes);
  } catch {
    return escaped(bytes);
  }
}

/**
 * @param {string} text
 * @param {string} [base64] The exact bytes, which the server adds if they are not UTF-8.
 * @returns {string}
 */
export function spell(text, base64) {
  if (base64 === undefined) return revealInvisible(guardBackslashes(text));
  return revealInvisible(guardBackslashes(atob(base64)).replace(SEQUENCE, decode));
}

/** @type {(spelling: string) => string} */
export function toBase64(spelling) {
  /** @type {(part: string, index: number) => number[]} */
  const bytesOf = (part, index) => (index % 2 ? [parseInt(part.slice(2), 16)] : [...encoder.encode(part)]);
  const bytes = spelling.split(ESCAPE).flatMap(bytesOf);
  return btoa(bytes.map((byte) => String.fromCharCode(byte)).join(""));
}

/** The one spelling of what was typed, which may hold escapes. @type {(typed: string) => string} */
export const normalise = (typed) => spell("", toBase64(typed));

/** Whether the spelling is just the key's text. @type {(spelling: string) => boolean} */
export const isPlain = (spelling) => !ESCAPE.test(spelling);

/** Splits a spelling into text and escapes, in turn. @type {(spelling: string) => string[]} */
export const splitAtEscapes = (spelling) => spelling.split(ESCAPE);

/** The nearest place at or before `index` that is inside no character and no escape. @type {(spelling: string, index: number) => number} */
function boundary(spelling, index) {
  const start = new Intl.Segmenter().segment(spelling).containing(index)?.index ?? index;
  const escape = [1, 2, 3].find((back) => start >= back && ESCAPE.test(spelling.slice(start - back, start - back + 4)));
  return start - (escape ?? 0);
}

/** @type {(spelling: string) => string} */
export function shorten(spelling) {
  if (spelling.length <= SHOWN_HEAD + SHOWN_TAIL) return spelling;
  const [end, start] = [SHOWN_HEAD, spelling.length - SHOWN_TAIL].map((index) => boundary(spelling, index));
  return `${spelling.slice(0, end)}…${spelling.slice(start)}`;
}

/**
 * Marks the spaces and the escapes. The marks are only style, so that the text can be copied.
 * @param {string} spelling
 * @param {string} [what]
 * @returns {HTMLElement}
 */
export function keyText(spelling, what = "key") {
  if (spelling === "") return element("i.quiet", `the empty ${what}`);
  /** @type {(text: string) => (string | HTMLElement)[]} */
  const markSpaces = (text) =>
    text.split(/( +)/).map((part, index) => (index % 2 ? element("span.space", part) : part));
  const parts = splitAtEscapes(spelling).flatMap((part, index) =>
    index % 2 ? [element("span.escape", part)] : markSpaces(part),
  );
  return element("bdi.key", ...parts.filter((part) => part !== ""));
}
