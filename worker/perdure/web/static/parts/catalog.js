// Flows with their versions, drafts, triggers, counts and suspensions together, and starting one.

import { list, may, post, withQuery } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { periodOf, periodOptions } from "../lib/periods.js";
import { button, dialog, field, select } from "./basics.js";
import { fieldsOf } from "./fields.js";

/** `since` is where the period begins in which ended runs are counted. */
export async function catalog({ per, count }) {
  const [versions, graphs, triggers, suspensions, health] = await Promise.all([
    ...["flows", "graphs", "triggers", "suspensions"].map((path) => list(path)),
    list("health", { per, count }),
  ]);
  const names = [...new Set([...versions, ...graphs].map(({ name }) => name))].sort();
  const flows = names.map((name) => {
    const own = versions.filter((version) => version.name === name);
    const active = own.find((version) => version.active) ?? own.at(-1);
    return {
      name,
      versions: own,
      active,
      graph: graphs.find((graph) => graph.name === name),
      triggers: triggers.filter((trigger) => trigger.flow === name),
      suspensions: suspensions.filter((one) => one.name === (one.kind === "flow" ? name : active?.queue)),
      counts: health.find(({ flow }) => flow === name) ?? {},
    };
  });
  return { flows, suspensions, since: health[0]?.since };
}

/** A choice of period that the address of the page at `path` remembers. */
export function periodPicker(path, query, refresh) {
  const onchange = () => (history.replaceState(null, "", withQuery(path, { period: element.value })), refresh());
  const element = select(periodOptions, query.get("period"), { "aria-label": "Period", onchange });
  return { element, read: () => periodOf(element.value) };
}

export const startButton = (flow, kind) =>
  may("operator") && flow?.enabled && !flow.safety_pause && button("Start…", () => startDialog(flow), kind);

function startDialog({ name, version, graph, input_schema }) {
  // A graph flow takes any object, and calls it `trigger`.
  const fields = fieldsOf(graph ? { type: "object" } : input_schema, "Input");
  const key = h("input");
  const tags = h("input");
  const more = h(
    "details",
    h("summary", "Key and tags"),
    h(
      ".stack",
      field("Key", key, "The same key gives the same run."),
      field("Tags", tags, "With commas between them."),
    ),
  );
  dialog(`Start ${name} v${version}`, [fields.element, more], "Start", async () => {
    const tagged = tags.value
      .split(",")
      .map((tag) => tag.trim())
      .filter(Boolean);
    const { id } = await post("runs", {
      flow: name,
      version,
      input: fields.read(),
      key: key.value || null,
      tags: tagged,
    });
    location.hash = `#/runs/${id}`;
  });
}
