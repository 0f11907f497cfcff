// Times in words, and the timeline. `now` is always the daemon's, since the browser's may be wrong.

import { element, tag } from "./dom.js";

const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
/** @type {[number, string][]} */
const UNITS = [[DAY, "d"], [HOUR, "h"], [MINUTE, "m"], [1, "s"]];

// Lifetimes run from seconds to years, so the axis is logarithmic on both sides of the present.
const NOW_PERCENT = 22;
const [LONGEST_PAST, LONGEST_FUTURE, FINEST] = [30 * DAY, 120 * DAY, 4];
const TICKS = [-DAY, 0, MINUTE, HOUR, DAY, 30 * DAY];

/**
 * In its two largest units, as the commands print it.
 * @param {number} seconds
 * @returns {string}
 */
export function span(seconds) {
  const length = Math.abs(seconds);
  const first = UNITS.findIndex(([size]) => length >= size);
  if (first < 0) return "0s";
  const [[size, unit], next] = UNITS.slice(first);
  const rest = next ? Math.floor((length % size) / next[0]) : 0;
  return `${Math.floor(length / size)}${unit}${rest ? ` ${rest}${next[1]}` : ""}`;
}

/**
 * @param {number} at
 * @returns {string}
 */
export function date(at) {
  const time = new Date(at * 1000);
  if (Number.isNaN(time.getTime())) return String(at);
  return time.toISOString().replace("T", " ").replace(".000Z", " UTC");
}

/**
 * @param {number | null} at
 * @param {number} now
 * @returns {HTMLElement}
 */
export function relative(at, now) {
  if (at === null) return tag("span.muted", "–");
  const words = at === now ? "now" : at > now ? `in ${span(at - now)}` : `${span(now - at)} ago`;
  return element("span.time", { title: date(at) }, words);
}

/**
 * A refresh that is due or under way is "now", however long it takes.
 * @param {Row} row
 * @param {number} now
 * @returns {number | null}
 */
export function nextRefresh(row, now) {
  return row.next_refresh_at === null ? null : Math.max(row.next_refresh_at, now);
}

/** @returns {HTMLElement} */
export function axis() {
  const label = (/** @type {number} */ offset) => (offset ? `${offset < 0 ? "−" : ""}${span(offset)}` : "now");
  const ticks = TICKS.map((offset) => placed(offset ? "span" : "span.present", offset, offset, label(offset)));
  return element("div.axis", { "aria-hidden": "true" }, ticks);
}

/**
 * A peer's validity as a bar, with its next refresh marked.
 * @param {Row} row
 * @param {number} now
 * @returns {HTMLElement}
 */
export function timeline(row, now) {
  const { issued_at: from, expires_at: until } = row;
  const refresh = nextRefresh(row, now);
  const marks = TICKS.map((offset) => placed(offset ? "i.grid" : "i.grid.present", offset, offset));
  let label = "No document has been accepted";
  if (from !== null && until !== null) {
    label = `Valid from ${date(from)} until ${date(until)}`;
    const spent = placed("i.bar.spent", Math.min(from - now, 0), Math.min(until - now, 0));
    const left = placed(row.state === "trusted" ? "i.bar" : "i.bar.spent", 0, until - now);
    marks.push(spent);
    if (row.state !== "withdrawn") marks.push(until > now ? left : placed("i.lapse", until - now, 0));
  }
  if (refresh !== null) marks.push(placed("i.refresh", refresh - now, refresh - now));
  const attributes = { role: "img", "aria-label": label, title: label };
  return element(`div.track.${tone(row)}`, attributes, marks);
}

/** @returns {HTMLElement} */
export function legend() {
  return tag(
    "p.legend.ok",
    tag("span", tag("i.bar.spent"), "elapsed"),
    tag("span", tag("i.bar"), "still valid"),
    tag("span", tag("i.refresh"), "next refresh"),
  );
}

/**
 * The colour of a peer's condition, which a certificate's notice does not change.
 * @param {Row} row
 * @returns {Severity}
 */
export function tone(row) {
  if (row.condition === "trusted") return "ok";
  return row.condition === "failing" ? "warning" : row.severity;
}

/**
 * @param {string} selector
 * @param {number} from seconds from now
 * @param {number} until
 * @param {string} [text]
 * @returns {HTMLElement}
 */
function placed(selector, from, until, text) {
  const [left, right] = [percent(from), percent(until)];
  return element(selector, { style: `--at: ${left.toFixed(2)}%; --length: ${(right - left).toFixed(2)}%` }, text);
}

/**
 * @param {number} offset seconds from now
 * @returns {number}
 */
function percent(offset) {
  const [longest, room] = offset < 0 ? [LONGEST_PAST, -NOW_PERCENT] : [LONGEST_FUTURE, 100 - NOW_PERCENT];
  const share = Math.log1p(Math.abs(offset) / FINEST) / Math.log1p(longest / FINEST);
  return NOW_PERCENT + room * Math.min(share, 1);
}
