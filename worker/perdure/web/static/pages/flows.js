// The list of flows.

import { may } from "../lib/api.js";
import { h, region } from "../lib/dom.js";
import { live } from "../lib/live.js";
import { empty, heading, runsPath } from "../parts/basics.js";
import { catalog, periodPicker, startButton } from "../parts/catalog.js";
import { healthTable } from "../parts/health.js";

const more = (flow) => [
  h(
    "td.tight",
    flow.graph ? "Graph" : "Code",
    flow.active && [` v${flow.active.version}`, flow.graph?.drafted_at && h("span.muted", " and a draft")],
  ),
  [...new Set(flow.triggers.map(({ type }) => type))].map((type) => h("span.tag", type)),
  h("td.named", flow.active?.workers),
  h("td.end", h("a.button.quiet", { href: runsPath({ flow: flow.name }) }, "Runs"), startButton(flow.active, "quiet")),
];

export async function flows({ query, signal }) {
  const picker = periodPicker("#/flows", query, () => refresh());
  const all = region("section.card.flush", (found) =>
    found.length
      ? healthTable(found, ["Version", "Triggers", "Workers", ""], more)
      : empty(
          "No flows yet",
          "Start a worker that serves some, with ",
          h("code", "perdure worker app.py"),
          ", or publish a document.",
        ),
  );
  const refresh = await live(signal, async () => all.show((await catalog(picker.read())).flows));
  const create = may("admin") && h("a.button", { href: "#/new-flow" }, "New graph flow");
  return [heading("Flows", picker.element, create), all];
}
