// The filters of the list of runs: as the address holds them, as controls, and as the API takes them.

import { h } from "../lib/dom.js";
import { capital, instant } from "../lib/format.js";
import { periodOf, periodOptions, startOf } from "../lib/periods.js";
import { button, field, select } from "./basics.js";

// Retrying is no status of a run, but people look for it among them.
const STATUSES = ["pending", "running", "retrying", "waiting", "paused", "completed", "failed", "cancelled"];
const TEXTS = ["flow", "queue", "tag", "step", "error"];
const FURTHER = ["tag", "time", "ended", "queue", "step", "error", "input"];

/** Why the filter by input cannot be applied yet, if it cannot. */
export function unfinished({ input, flow, time, from, ended }) {
  if (!input) return null;
  if (!/^[^=]+=/.test(input)) return "Write a field of the input and its value, as in order.id=7.";
  const bounded = startOf(time === "custom" ? from : time) || startOf(ended);
  return flow && bounded ? null : "To search by input, choose a flow and a period.";
}

/** What the address asks for, as the body of a bulk action. Nothing if it asks for every run. */
export function filtersOf(wanted) {
  const custom = wanted.time === "custom";
  const [, path, value] = wanted.input?.match(/^([^=]+)=(.*)/s) ?? [];
  const given = Object.entries({
    ...Object.fromEntries(TEXTS.map((name) => [name, wanted[name]])),
    status: wanted.status && wanted.status !== "retrying" && [wanted.status],
    retrying: wanted.status === "retrying",
    since: startOf(custom ? wanted.from : wanted.time),
    until: custom && startOf(wanted.to),
    ended_since: startOf(wanted.ended),
    input: path && { [path.trim()]: value },
  }).filter(([, value]) => value);
  return given.length ? Object.fromEntries(given) : undefined;
}

export function filterBar(wanted, flows, change) {
  const choice = (label, name, options) => field(label, select(options, wanted[name], { name }));
  const text = (label, name, placeholder) => field(label, h("input", { name, value: wanted[name], placeholder }));
  const moment = (name) => field(capital(name), h("input", { type: "datetime-local", name, value: wanted[name] }));
  const range = h(".filters", { hidden: wanted.time !== "custom" }, moment("from"), moment("to"));
  const exact =
    !periodOf(wanted.ended) && startOf(wanted.ended) ? [[wanted.ended, `Since ${instant(wanted.ended)}`]] : [];

  // On a narrow screen these are folded away, so that the runs are on the first screen.
  const further = h(
    ".further",
    text("Tag", "tag", "Any tag"),
    choice("Created", "time", [["", "Any time"], ...periodOptions, ["custom", "Between…"]]),
    range,
    choice("Ended", "ended", [["", "Any time"], ...exact, ...periodOptions]),
    text("Queue", "queue", "Any queue"),
    text("Failing step", "step", "Any step"),
    text("Error code", "error", "Any code"),
    text("Input field", "input", "order.id=7"),
  );
  const unfold = button("", () => unfold.setAttribute("aria-expanded", further.classList.toggle("open")), "unfold");
  unfold.setAttribute("aria-expanded", false);
  const update = () => {
    const used = FURTHER.filter((name) => wanted[name]).length;
    unfold.textContent = used ? `More (${used})` : "More";
    range.hidden = wanted.time !== "custom";
  };
  update();
  return h(
    ".filters",
    { onchange: (event) => (change(event.target), update()) },
    choice("Flow", "flow", [["", "All flows"], ...new Set([...flows, wanted.flow].filter(Boolean))]),
    choice("Status", "status", [["", "Any status"], ...STATUSES.map((status) => [status, capital(status)])]),
    unfold,
    further,
  );
}
