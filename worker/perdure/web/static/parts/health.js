// How a flow is faring: a word for it, and its counts.

import { h } from "../lib/dom.js";
import { capped, number, percent } from "../lib/format.js";
import { flowLink, pill, runsPath, table } from "./basics.js";
import { isSuspended } from "./suspensions.js";
import { isFailing } from "./triggers.js";

const WORRYING_RATE = 0.05;
// Each count, and the status by which the list of runs filters it.
const COUNTS = { queued: "pending", running: "running", retrying: "retrying", paused: "paused", failed: "failed" };
const HEADERS = ["Queued", "Running", "Retrying", "Paused", "Failed", "Failure rate"];

/** A tone and a few words, for the worst that is true of a flow. */
function verdict(flow) {
  const { active, triggers, counts } = flow;
  if (!active) return ["pending", "Draft"];
  if (active.safety_pause) return ["paused", "Paused (safety)"];
  if (isSuspended(flow)) return ["paused", "Suspended"];
  if (counts.retrying > 0) return ["retrying", "Retrying"];
  if (!active.enabled) return ["cancelled", "Switched off"];
  if (!active.workers) return ["paused", "No live worker"];
  // A failure that has been replayed is dealt with: if the replay fails too, that counts.
  if ((counts.failed - counts.replayed) / (counts.completed + counts.failed) >= WORRYING_RATE)
    return ["failed", `${percent(counts.failure_rate)} failed`];
  if (triggers.some(isFailing)) return ["failed", "Trigger failing"];
  return counts.paused > 0 ? ["paused", "Has paused runs"] : ["completed", "Ready"];
}

export const health = (flow) => pill(...verdict(flow));

export const isBusy = ({ counts }) => ["completed", "waiting", ...Object.keys(COUNTS)].some((name) => counts[name] > 0);

/** A flow that no worker serves is only a worry while something needs it. */
export const needsAttention = (flow) =>
  ["failed", "retrying", "paused"].includes(verdict(flow)[0]) &&
  (flow.active.workers > 0 || isBusy(flow) || flow.triggers.length > 0);

function figures({ name, counts }) {
  const link = ([count, status]) => {
    const total = counts[count] ?? 0;
    const text = count === "failed" ? number(total) : capped(total);
    const href = runsPath({ flow: name, status, ended: count === "failed" ? counts.since : null });
    return h(`a.count.${total ? status : "none"}`, { href, "aria-label": `${text} ${count}` }, text);
  };
  return [
    ...Object.entries(COUNTS).map(link),
    counts.failure_rate == null ? h("span.none", "–") : percent(counts.failure_rate),
  ];
}

export const countTiles = (flow) =>
  h(
    "dl.card.tiles",
    figures(flow).map((figure, place) => h("div", h("dt", HEADERS[place]), h("dd", figure))),
  );

/** `more` gives a flow's further cells, which `headers` name. */
export function healthTable(flows, headers, more) {
  const row = (flow) => [
    h("td.lead", flowLink(flow.name)),
    health(flow),
    ...figures(flow).map((figure) => h("td.figure.named", figure)),
    ...more(flow),
  ];
  return table(["Flow", "State", ...HEADERS, ...headers], flows.map(row), "stacked");
}
