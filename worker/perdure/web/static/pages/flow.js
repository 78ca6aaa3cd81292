// One flow: how it fares, its versions and triggers, and for a graph flow its picture and text.

import { Failure, get, list, may, post } from "../lib/api.js";
import { h, region } from "../lib/dom.js";
import { ago, counted, span } from "../lib/format.js";
import { live } from "../lib/live.js";
import { action, auditTable, flowPath, heading, pill, runsPath, table, toast } from "../parts/basics.js";
import { bulkWork } from "../parts/bulk.js";
import { catalog, periodPicker, startButton } from "../parts/catalog.js";
import { outcomesChart } from "../parts/chart.js";
import { runDurations, stepDurations } from "../parts/durations.js";
import { editor } from "../parts/editor.js";
import { failureTable } from "../parts/failures.js";
import { countTiles, health } from "../parts/health.js";
import { suspendButton, suspensionNotice } from "../parts/suspensions.js";
import { triggerTable } from "../parts/triggers.js";

const TEMPLATE = `name: hello
steps:
  - name: greet
    use: value
    with: {value: "Hello, {{ trigger.name }}"}
`;

export async function newFlow({ signal }) {
  return [heading("New graph flow"), (await editor(null, TEMPLATE, "A new document", signal)).element];
}

export async function flow({ name, query, signal }) {
  const path = encodeURIComponent(name);
  let shown, text;
  const refresh = () => update();
  const picker = periodPicker(flowPath(name), query, refresh);
  const act = (label, verb, body, kind) => action(label, () => post(verb, body), refresh, kind);
  const documentOf = async (query) => (await get(`graphs/${path}/document`, query)).text;

  // The picker stays out of the regions, since a redraw would close its menu.
  const title = region("h1", (flow) => [name, " ", health(flow)]);
  const buttons = region(".controls", (flow) => [
    h("a.button", { href: runsPath({ flow: name }) }, "See its runs"),
    may("operator") &&
      flow.graph?.active &&
      (flow.graph.enabled ? act("Switch off", `graphs/${path}/disable`) : act("Switch on", `graphs/${path}/enable`)),
    suspendButton(flow, refresh),
    startButton(flow.active, "primary"),
  ]);
  const notices = region(".stack", (flow) => [
    flow.active?.safety_pause &&
      h(
        ".notice.paused",
        { role: "alert" },
        h("strong", `Paused (safety): ${flow.active.safety_pause}.`),
        h("p", "Nothing starts it, and the runs that it holds are blocked. Fix the cause, then clear the pause."),
        may("operator") && action("Clear the safety pause", clear, refresh, "primary"),
      ),
    flow.suspensions.map((one) => suspensionNotice(one, refresh)),
  ]);
  const work = bulkWork(refresh);
  const standing = region(".stack", ({ flow, failures }) => [countTiles(flow), failureTable(failures, refresh)]);
  const trends = region(".stack", ({ outcomes, durations }) => [
    h(".charts", outcomesChart(outcomes), runDurations(durations)),
    stepDurations(durations),
  ]);
  const clear = async () =>
    toast(`Cleared, and resumed ${counted((await post(`flows/${path}/clear`)).resumed, "run")}.`);

  const versionRow = (one) => [
    [`v${one.version} `, one.active && pill("completed", "Active")],
    h("td.named", one.queue),
    h("td.named", one.workers || pill("paused", "None")),
    h("td.named", limits(one) || h("span.muted", "None")),
    h("td.named", ago(one.seen_at)),
    h(
      "td.end",
      one.graph &&
        action(
          "View",
          async () => text.show(await documentOf({ version: one.version }), `Version ${one.version}`),
          null,
          "quiet",
        ),
      one.graph &&
        !one.active &&
        may("admin") &&
        act("Activate", `graphs/${path}/activate`, { version: one.version }, "quiet"),
      startButton(one, "quiet"),
    ),
  ];
  const section = (title, rows, draw) => rows.length > 0 && h("section.card.flush", h("h2", title), draw(rows));
  const rest = region(".stack", ({ versions, triggers, changes }) => [
    section("Triggers", triggers, (rows) => triggerTable(rows, refresh)),
    section("Versions", versions, (rows) =>
      table(["Version", "Queue", "Workers", "Limits", "Seen", ""], rows.toReversed().map(versionRow), "stacked"),
    ),
    section("Changes", changes, auditTable),
  ]);

  const update = await live(signal, async () => {
    const { per, count, period } = picker.read();
    const periods = { flow: name, per, count };
    const [{ flows, since }, changes, jobs, buckets, durations] = await Promise.all([
      catalog(periods),
      list("audit", { flow: name, limit: 20 }),
      list("bulk"),
      list("outcomes", periods),
      get("durations", periods),
    ]);
    shown = flows.find((one) => one.name === name);
    if (!shown) throw new Failure(404, { message: `There is no flow "${name}".` });
    const groups = await list("failures", { flow: name, since, limit: 50 });
    for (const part of [title, buttons, notices]) part.show(shown);
    work.show(jobs.filter((job) => job.filter?.flow === name));
    if (shown.active) {
      standing.show({ flow: shown, failures: { groups, since, period } });
      trends.show({ outcomes: { buckets, per, period }, durations: { ...durations, per, count, period } });
    }
    rest.show({ versions: shown.versions, triggers: shown.triggers, changes });
  });
  if (shown.graph) {
    const draft = Boolean(shown.graph.drafted_at);
    text = await editor(
      name,
      await documentOf({ draft }),
      draft ? "Draft" : `Version ${shown.active.version}`,
      signal,
      refresh,
    );
  }
  const head = h("header.heading", title, h(".controls", picker.element, buttons));
  return [head, notices, work, standing, trends, text?.element, rest];
}

function limits(flow) {
  return [
    flow.concurrency && `${flow.concurrency} at once${flow.concurrency_key ? ` per ${flow.concurrency_key}` : ""}`,
    flow.rate_count && `${counted(flow.rate_count, "start")} in ${span(flow.rate_period * 1000)}`,
    flow.spend_cap && `spent ${flow.spent} of ${flow.spend_cap}`,
  ]
    .filter(Boolean)
    .join(", ");
}
