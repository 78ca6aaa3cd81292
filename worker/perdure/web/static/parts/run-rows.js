// A run as a row of a table.

import { h } from "../lib/dom.js";
import { ago, counted, took } from "../lib/format.js";
import { runLink, runPill, tagLink } from "./basics.js";

export const RUN_HEADERS = ["Run", "Flow", "Key", "Status", "Why", "Tags", "Created", "Took"];

/** Whether more than its back-off holds a retrying run, such as a suspension. Its reason then says what. */
export const isHeld = ({ reason }) =>
  Boolean(reason) && !/^Waiting for attempt \d+ of step "[^"]*"[^.,]*$/.test(reason);

/** When a retrying step is next tried. Once that time has passed, it is executing or something holds the run. */
export function nextTry({ retrying, status }) {
  if (status === "paused") return "next try when it is resumed";
  return new Date(retrying.next_at) > Date.now() ? ["next try ", ago(retrying.next_at)] : "next try is due";
}

function why(run) {
  const { error, retrying, reason, replay_of } = run;
  const failure = error ?? retrying;
  const title = [failure?.message, reason].filter(Boolean).join("\n");
  if (!failure) return h("td.why", { title }, reason ?? (replay_of && ["Replay of ", runLink(replay_of)]));
  const attempts = retrying && [`${counted(retrying.attempts, "attempt")} of ${retrying.step}, `, nextTry(run)];
  return h(
    "td.why",
    { title },
    h("code.code", failure.code),
    " ",
    failure.message,
    attempts && [h("small", attempts), isHeld(run) && h("small", reason)],
  );
}

export const runCells = (run) => [
  runLink(run.id),
  h(
    "td.tight",
    h("a.plain", { href: `#/runs/${run.id}`, tabindex: -1 }, run.flow),
    h("span.muted", ` v${run.version}`),
  ),
  h("td.mono.clipped", { title: run.key }, run.key),
  runPill(run),
  why(run),
  h("td.tight", run.tags.slice(0, 3).map(tagLink), run.tags.length > 3 && `+${run.tags.length - 3}`),
  h("td.tight", ago(run.created_at)),
  h("td.tight.named", took(run)),
];
