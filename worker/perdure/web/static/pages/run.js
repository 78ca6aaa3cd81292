// One run: where it stands, what can be done, and tabs for its log.

import { get, withQuery } from "../lib/api.js";
import { fill, h, region } from "../lib/dom.js";
import { ago, counted, number, took } from "../lib/format.js";
import { inline } from "../lib/json.js";
import { live } from "../lib/live.js";
import {
  auditTable,
  card,
  empty,
  facts,
  flowLink,
  meter,
  payload,
  problem,
  runLink,
  runPill,
  table,
  tagLink,
} from "../parts/basics.js";
import { controls, standing } from "../parts/controls.js";
import { lanesTab } from "../parts/lanes.js";
import { heldBackNotice } from "../parts/limits.js";
import { logsTab } from "../parts/lines.js";
import { unreadSignals } from "../parts/messages.js";
import { queryTab } from "../parts/query.js";
import { streamTab } from "../parts/stream.js";
import { timelineTab } from "../parts/timeline.js";
import { waitCards } from "../parts/waits.js";

const TABS = {
  steps: ["Steps", timelineTab],
  replay: ["Replay view", lanesTab],
  data: ["Input and output", dataTab],
  logs: ["Logs", logsTab],
  stream: ["Stream", streamTab],
  sql: ["SQL", queryTab],
  activity: ["Activity", activityTab],
};

export async function run({ name, query, signal }) {
  let run = await get(`runs/${encodeURIComponent(name)}`, { steps: 0 });
  let root,
    first = true;
  const wanted = Object.fromEntries(query);
  if (!Object.hasOwn(TABS, wanted.tab)) wanted.tab = "steps";

  const remember = (more) => history.replaceState(null, "", withQuery(`#/runs/${run.id}`, Object.assign(wanted, more)));
  const refresh = () => update();
  const reveal = (key) => (remember({ tab: "steps" }), tabs.steps.reveal(key));
  const tabs = Object.fromEntries(
    Object.entries(TABS).map(([key, [, make]]) => [
      key,
      make(run.id, { refresh, remember, reveal, signal, step: wanted.step }),
    ]),
  );

  const head = region("header.heading", (run) => [
    h("div", h("h1", run.flow, " ", runPill(run)), h("p.mono.muted", run.id)),
    h(
      ".controls",
      h("a.button.quiet", { href: `api/v1/runs/${run.id}/export`, download: `run-${run.id}.json` }, "Export"),
      controls(run, refresh),
    ),
  ]);
  const summary = region(".card", ({ run, whole }) => runFacts(run, whole));
  const notice = region(".stack", (run) => [
    standing(run, refresh, reveal),
    run.log_error && problem({ message: run.log_error }),
    run.held_back.slice(0, 5).map(heldBackNotice),
    savedProgress(run),
    unreadSignals(run),
  ]);
  const waits = waitCards(refresh);
  const switcher = region(".tabs", ({ current, streams }) =>
    Object.entries(TABS)
      .filter(([tab]) => tab !== "stream" || streams || tab === current)
      .map(([tab, [title]]) =>
        h(
          "button",
          { "aria-current": tab === current && "true", onclick: () => (remember({ tab }), refresh()) },
          title,
        ),
      ),
  );
  const body = h("div");

  const update = await live(signal, async () => {
    // A finished run never changes, and its payloads may be large.
    if (!first && !run.finished_at) run = await get(`runs/${run.id}`, { steps: 0 });
    first = false;
    root = await get(`runs/${run.id}/timeline`, { limit: 10 }).catch((error) => void (run.log_error = error.message));
    const brief = { ...run, input: null, output: null };
    const { tab } = wanted;
    head.show(brief);
    summary.show({ run: brief, whole: root?.parent });
    notice.show(brief);
    waits.show(run.waits.slice(0, 10));
    switcher.show({ current: tab, streams: run.streams.length > 0 });
    if (root || ["data", "stream", "activity"].includes(tab)) await tabs[tab].load(run, root);
    if (body.firstChild !== tabs[tab].element) fill(body, tabs[tab].element);
    return !run.finished_at || Boolean(run.log_error && !root);
  });
  return [head, notice, waits, summary, switcher, body];
}

function progress({ steps, unfinished, failed }, run) {
  const done = steps - unfinished - failed;
  const parts = [
    ["completed", done],
    ["failed", failed],
    [run.finished_at ? "cancelled" : run.status, unfinished],
  ];
  return [
    meter(parts),
    `${number(done)} of ${counted(steps, "step")} done`,
    failed > 0 && `, ${number(failed)} failed`,
  ];
}

function savedProgress({ progress }) {
  const row = ({ step, value, at }) => [h("td.mono", step), h("td.why.mono", inline(value).slice(0, 500)), ago(at)];
  return (
    progress.length > 0 &&
    h(
      "section.card.flush",
      h("h2", "Progress of unfinished steps"),
      table(["Step", "Progress", "Saved"], progress.slice(0, 20).map(row), "stacked"),
    )
  );
}

function runFacts(run, whole) {
  return facts([
    ["Flow", [flowLink(run.flow), ` v${run.version}`]],
    ["Created", ago(run.created_at)],
    ["Duration", took(run)],
    ["Progress", whole?.steps > 0 && progress(whole, run)],
    ["Claims", run.epoch],
    ["Key", run.key],
    ["Exclusive on", run.exclusive === "" ? "its whole flow" : run.exclusive],
    ["Held by", run.held_by && runLink(run.held_by)],
    ["Deadline", !run.finished_at && ago(run.deadline)],
    ["Spent", run.spent || null],
    ["Tags", run.tags.length > 0 && run.tags.map(tagLink)],
    ["Parent", run.parent_id && runLink(run.parent_id)],
    ["Replay of", run.replay_of && runLink(run.replay_of)],
    ["Continued as", run.continued_as && runLink(run.continued_as)],
  ]);
}

function dataTab(runId) {
  const element = region(".columns", ({ input, output, ended, state }) => [
    card("Input", payload(input)),
    card("Output", ended ? payload(output) : h("p.muted", "It has none until it has completed.")),
    state != null && card("State", payload(state)),
  ]);
  const load = async ({ input, output, status }) =>
    element.show({ input, output, ended: status === "completed", ...(await get(`runs/${runId}/state`)) });
  return { element, load };
}

function activityTab(runId) {
  const element = region(".card.flush", (records) =>
    records.length
      ? auditTable(records.toReversed())
      : empty(
          "Nobody has acted on this run",
          "What operators do to it, and its signals and answers, are recorded here.",
        ),
  );
  return { element, load: async () => element.show((await get(`runs/${runId}`, { steps: 0 })).audit) };
}
