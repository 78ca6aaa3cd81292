// Acting on many runs at once, and following that work. Workers finish it, so the page may be closed.

import { may, post } from "../lib/api.js";
import { fill, h, region } from "../lib/dom.js";
import { ago, capital, counted, millis, number } from "../lib/format.js";
import { inline } from "../lib/json.js";
import { action, button, dialog, field, meter, runLink, select } from "./basics.js";
import { cancelFields } from "./controls.js";

const RECENT_MS = 10 * 60_000; // for which finished work is still shown

const ACTIONS = {
  retry: { done: "Retried", note: "Each step that is backing off is tried now, in the same run." },
  replay: {
    done: "Replayed",
    note: "Each gets a new run. By filters, a run that has a replay is left out, and a child is left to its failed parent.",
  },
  pause: { done: "Paused", note: "They stop at their next step boundary, and keep their timers and signals." },
  resume: { done: "Resumed", note: "Those that are paused go on." },
  cancel: { done: "Cancelled", note: "Their running steps and their children end too. This cannot be undone." },
};

function options(verb) {
  if (verb === "cancel") return cancelFields();
  if (verb !== "replay") return { read: () => ({}) };
  const from = select([
    ["failed", "The failed step, reusing the results before it"],
    ["start", "The start: every step runs again"],
  ]);
  return { element: field("From", from), read: () => ({ from_failed: from.value === "failed" }) };
}

/** Asks before it acts on the runs in `ids`, or on all that match `filters`. With both, the person chooses. */
export function bulkDialog(verb, { ids, filters }, after) {
  const scopes = [
    ids?.length && ["ids", `The ${counted(ids.length, "run")} that I selected`],
    filters && ["all", "All that match the filters"],
  ].filter(Boolean);
  const scope = select(scopes, undefined, { onchange: () => recount() });
  const chosen = () => ({ action: verb, ...(scope.value === "ids" ? { ids } : filters) });
  const count = h("p", { role: "status" });
  async function recount() {
    const asked = scope.value;
    fill(count, "Counting…");
    const text = await post("bulk/count", chosen()).then(
      (answer) => [`This will ${verb} `, h("strong", counted(answer.count, "run")), "."],
      (error) => error.message,
    );
    if (scope.value === asked) fill(count, text);
  }
  recount();
  const more = options(verb);
  const content = [
    scopes.length > 1 && field("Which runs", scope),
    count,
    more.element,
    h("p.muted", ACTIONS[verb].note),
  ];
  const submit = async () => {
    await post("bulk", { ...chosen(), ...more.read() });
    await after();
  };
  dialog(`${capital(verb)} runs`, content, `${capital(verb)} them`, submit, verb === "cancel" ? "danger" : "primary");
}

export const bulkButtons = (which, after) =>
  Object.keys(ACTIONS).map((verb) =>
    button(`${capital(verb)}…`, () => bulkDialog(verb, which(), after), verb === "cancel" ? "danger" : ""),
  );

function describe(filter) {
  const words = (value) => (value?.path ? `${value.path}=${inline(value.values[0])}` : inline(value));
  return Object.entries(filter ?? {})
    .filter(([name, value]) => name !== "ids" && value != null && value !== false)
    .map(([name, value]) =>
      value === true ? name : `${name.replace("_", " ")} ${[value].flat().map(words).join(", ")}`,
    )
    .join(" · ");
}

function notes(title, byRun) {
  const lines = Object.entries(byRun ?? {}).flatMap(([id, texts]) =>
    [texts].flat().map((text) => h("p", runLink(id), " ", text)),
  );
  return lines.length > 0 && h("details", h("summary", title), lines);
}

function progress(job, refresh, dismiss) {
  const { done, refused, left, total, finished_at } = job;
  const troubled = refused > 0 || job.stopped_by || Object.keys(job.warnings ?? {}).length > 0;
  const rest = [refused > 0 && `${number(refused)} refused`, left > 0 && `${number(left)} left`].filter(Boolean);
  return h(
    `.notice.split-notice.${finished_at ? (troubled ? "paused" : "completed") : "running"}`,
    h(
      "div",
      h(
        "p",
        meter([
          ["completed", done],
          ["failed", refused],
          ["free", left],
        ]),
        h("strong", `${ACTIONS[job.action].done} ${number(done)} of ${counted(total, "run")}`),
        rest.map((words) => `, ${words}`),
        job.stopped_by && `. Stopped by ${job.stopped_by}`,
      ),
      h(
        "p.muted",
        `Asked for by ${job.by} `,
        ago(job.created_at),
        describe(job.filter) && ` · ${describe(job.filter)}`,
      ),
      job.waiting && h("p", job.waiting),
      notes("Why some were refused", job.refusals),
      notes("Replays to check", job.warnings),
    ),
    finished_at
      ? button("Dismiss", () => dismiss(job.id), "quiet")
      : may("operator") && action("Stop", () => post(`bulk/${job.id}/stop`), refresh),
  );
}

/** An element with `show(jobs)`: the bulk work that is under way or has just ended. */
export function bulkWork(refresh) {
  const dismissed = () => JSON.parse(sessionStorage.dismissed ?? "[]");
  const dismiss = (id) => ((sessionStorage.dismissed = JSON.stringify([...dismissed(), id])), refresh());
  const element = region(".stack", (jobs) => jobs.map((job) => progress(job, refresh, dismiss)));
  const recent = (job) => Date.now() - millis(job.finished_at) < RECENT_MS && !dismissed().includes(job.id);
  const draw = element.show;
  element.show = (jobs) => draw([...jobs.filter((job) => !job.finished_at), ...jobs.filter(recent).slice(0, 2)]);
  return element;
}
