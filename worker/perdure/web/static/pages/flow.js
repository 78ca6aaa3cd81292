// One flow: its versions, triggers and safety pause, and for a graph flow its picture and text.

import { Failure, get, list, may, post } from "../lib/api.js";
import { h, region } from "../lib/dom.js";
import { ago, counted, span } from "../lib/format.js";
import { live } from "../lib/live.js";
import { action, auditTable, heading, pill, runLink, table, toast } from "../parts/basics.js";
import { catalog, health, startButton } from "../parts/catalog.js";
import { editor } from "../parts/editor.js";

const TEMPLATE = `name: hello
steps:
  - name: greet
    use: value
    with: {value: "Hello, {{ trigger.name }}"}
`;

export async function newFlow({ signal }) {
  return [heading("New graph flow"), (await editor(null, TEMPLATE, "A new document", signal)).element];
}

export async function flow({ name, signal }) {
  const path = encodeURIComponent(name);
  let shown, text;
  const act = (label, verb, body, kind) =>
    action(
      label,
      () => post(verb, body),
      () => refresh(),
      kind,
    );
  const documentOf = async (query) => (await get(`graphs/${path}/document`, query)).text;

  const head = region(".stack", (flow) => [
    h(
      "header.heading",
      h("h1", name, " ", health(flow)),
      h(
        ".controls",
        h("a.button", { href: `#/runs?flow=${path}` }, "See its runs"),
        may("operator") &&
          flow.graph?.active &&
          (flow.graph.enabled
            ? act("Switch off", `graphs/${path}/disable`)
            : act("Switch on", `graphs/${path}/enable`)),
        startButton(flow.active, "primary"),
      ),
    ),
    flow.active?.safety_pause &&
      h(
        ".notice.paused",
        { role: "alert" },
        h("strong", `Paused (safety): ${flow.active.safety_pause}.`),
        h("p", "Nothing starts it, and the runs that it holds are blocked. Fix the cause, then clear the pause."),
        may("operator") && action("Clear the safety pause", clear, () => refresh(), "primary"),
      ),
  ]);
  const clear = async () =>
    toast(`Cleared, and resumed ${counted((await post(`flows/${path}/clear`)).resumed, "run")}.`);

  const versionRow = (one) => [
    [`v${one.version} `, one.active && pill("completed", "Active")],
    one.queue,
    one.workers || pill("paused", "None"),
    limits(one) || h("span.muted", "None"),
    ago(one.seen_at),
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
    section("Triggers", triggers, (rows) =>
      table(["Type", "Source", "State", "Next", "Last success", "Last error"], rows.map(triggerRow)),
    ),
    section("Versions", versions, (rows) =>
      table(["Version", "Queue", "Workers", "Limits", "Seen", ""], rows.toReversed().map(versionRow)),
    ),
    section("Changes", changes, auditTable),
  ]);

  const refresh = await live(signal, async () => {
    const [flows, changes] = await Promise.all([catalog(), list("audit", { flow: name, limit: 20 })]);
    shown = flows.find((one) => one.name === name);
    if (!shown) throw new Failure(404, { message: `There is no flow "${name}".` });
    head.show(shown);
    rest.show({ ...shown, changes });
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
  return [head, text?.element, rest];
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

function triggerRow(trigger) {
  const failing = trigger.failures > 0 && pill("failed", `Failed ${counted(trigger.failures, "time")}`);
  return [
    trigger.type,
    h("td.mono", trigger.source),
    trigger.reason ? pill("paused", trigger.reason) : failing || pill("completed", "Healthy"),
    ago(trigger.next_at),
    [ago(trigger.last_success_at), trigger.last_run && [" · ", runLink(trigger.last_run)]],
    trigger.last_error && [ago(trigger.last_error_at), `: ${trigger.last_error}`],
  ];
}
