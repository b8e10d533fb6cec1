// Numbers, sizes and times as text.

/** @import { Interval, Sketch, Whole } from "./api.js" */

export const NONE = "–";

/** @type {[number, string][]} */
const TIME_UNITS = [
  [1, "s"],
  [60, "min"],
  [3600, "h"],
  [86400, "d"],
];
/** @type {[number, string][]} */
const SIZE_UNITS = ["B", "KiB", "MiB", "GiB"].map((name, power) => [1024 ** power, name]);

// A chart formats thousands of figures each second, so these are made only once.
const WHOLE = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const TIME = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DATE_AND_TIME = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium", dateStyle: "medium" });

/** @type {(number: Whole | null | undefined) => string} */
export const whole = (number) => (number === null || number === undefined ? NONE : WHOLE.format(number));

/** @type {(number: Whole | undefined) => string} */
export const signed = (number) => number?.toLocaleString("en-US", { signDisplay: "exceptZero" }) ?? NONE;

/** Such as 1.5M. @type {(number: number) => string} */
export const brief = (number) => number.toLocaleString("en-US", { notation: "compact", maximumFractionDigits: 1 });

/** @type {(share: number) => string} */
export const percent = (share) => `${(100 * share).toFixed(1)}%`;

/** @type {(amount: number, units: [number, string][]) => string} */
function inUnits(amount, units) {
  const [size, name] = units.findLast(([size]) => amount >= size) ?? units[0];
  return `${(amount / size).toLocaleString("en-US", { maximumFractionDigits: 1 })} ${name}`;
}

/** @type {(bytes: number) => string} */
export const memory = (bytes) => inUnits(bytes, SIZE_UNITS);

/** @type {(seconds: number) => string} */
export const duration = (seconds) => inUnits(seconds, TIME_UNITS);

/** Reads a duration such as `1h30m`. Any other spelling gives NaN. @type {(text: string) => number} */
export function secondsOf(text) {
  /** @type {Record<string, number>} */
  const units = { ms: 0.001, s: 1, m: 60, h: 3600, d: 86400 };
  const parts = [...text.matchAll(/(\d+)([a-z]+)/g)];
  return parts.reduce((sum, [, amount, unit]) => sum + Number(amount) * units[unit], parts.length > 0 ? 0 : NaN);
}

/** A span as the address has it, in words if it can be read. @type {(span: string) => string} */
export const spanText = (span) => (Number.isNaN(secondsOf(span)) ? span : duration(secondsOf(span)));

/** In the reader's zone, with the date unless it is today. @type {(time: number | string) => string} */
export function clock(time) {
  const date = new Date(time);
  const isToday = date.toDateString() === new Date().toDateString();
  return (isToday ? TIME : DATE_AND_TIME).format(date);
}

/** @type {(interval: Interval) => string} */
export const between = ({ start, end }) => `${clock(start)} to ${clock(end)}`;

/** @type {(sketch: Sketch) => string} */
export function windowText({ window_seconds, window_arrivals }) {
  if (window_arrivals !== null) return `${whole(window_arrivals)} arrivals`;
  return window_seconds === null ? "all time" : duration(window_seconds);
}

/** @type {(sketch: Sketch) => string} */
export const expiry = ({ expire_time }) =>
  expire_time === null
    ? "never"
    : `in ${duration(Math.max(0, Math.round((Date.parse(expire_time) - Date.now()) / 1000)))}`;

/** A message of the server as a sentence. One that begins with a name stays in lower case. @type {(text: string) => string} */
export const sentence = (text) =>
  `${text.startsWith("tenants/") ? text : text.charAt(0).toUpperCase() + text.slice(1)}.`;
