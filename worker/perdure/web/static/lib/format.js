// Numbers, spans of time and instants, for reading.

import { h } from "./dom.js";

export const number = (value) => value.toLocaleString("en");
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share) =>
  `${share > 0 && share < 0.001 ? "<0.1" : +(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
/** A count of unfinished runs, which the server takes no further than 10,000. */
export const capped = (count) => number(count) + (count >= 10_000 ? "+" : "");
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const millis = (moment) => new Date(moment).getTime();

export function span(ms) {
  if (ms == null) return "";
  if (ms < 999.5) return `${ms < 9.95 ? ms.toFixed(1) : Math.round(ms)} ms`;
  for (const [unit, size] of [
    ["d", 86_400_000],
    ["h", 3_600_000],
    ["min", 60_000],
  ]) {
    if (ms >= 2 * size) return `${Math.round(ms / size)} ${unit}`;
  }
  return `${(ms / 1000).toFixed(1)} s`;
}

export const instant = (moment) => new Date(moment).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });

export const clock = (moment) =>
  new Date(moment).toLocaleTimeString([], {
    hourCycle: "h23",
    hour: "2-digit",
    minute: "2-digit",
    second: "2-digit",
    fractionalSecondDigits: 3,
  });

const rough = (ms) => span(Math.max(1000, ms)).replace(/\.\d s/, " s");

function reading({ dateTime, dataset }) {
  const passed = Date.now() - millis(dateTime);
  if (dataset.shows === "elapsed") return rough(passed);
  return passed > -1000 ? `${rough(passed)} ago` : `in ${rough(-passed)}`;
}

function ticking(shows, moment) {
  const element = h("time", { datetime: moment, title: instant(moment), "data-shows": shows });
  element.textContent = reading(element);
  return element;
}

export const ago = (moment) => moment && ticking("ago", moment);

export function took({ started_at, finished_at }) {
  if (!started_at) return "";
  return finished_at ? span(millis(finished_at) - millis(started_at)) : ticking("elapsed", started_at);
}

setInterval(() => {
  for (const element of document.querySelectorAll("time[data-shows]")) element.textContent = reading(element);
}, 1000);
