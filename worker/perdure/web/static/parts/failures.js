// Failures, grouped by flow, step and code.

import { may } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { ago, number } from "../lib/format.js";
import { button, flowLink, runsPath, table } from "./basics.js";
import { bulkDialog } from "./bulk.js";

function row(group, since, refresh) {
  const { flow, code, retrying, failed, replayed } = group;
  const kind = { flow, step: group.step ?? "-", error: code };
  const count = (total, word, query) =>
    total > 0 && h(`a.pill.${word}`, { href: runsPath({ ...kind, ...query }) }, `${number(total)} ${word}`);
  const act = (text, verb, filters) =>
    button(text, () => bulkDialog(verb, { filters: { ...kind, ...filters } }, refresh));
  return [
    h("td.lead", flowLink(flow), " › ", group.step ? h("span.mono", group.step) : h("span.muted", "outside any step")),
    h(
      "td.why",
      { title: group.message },
      h("code.code", code),
      " ",
      h("a.plain", { href: `#/runs/${group.run_id}` }, group.message || "Its latest run"),
    ),
    h(
      "td.tight",
      count(retrying, "retrying", { status: "retrying" }),
      " ",
      count(failed, "failed", { status: "failed", ended: since }),
      replayed > 0 && h("span.muted", ` ${number(replayed)} replayed`),
    ),
    h("td.tight.named", ago(group.first_seen)),
    h("td.tight.named", ago(group.last_seen)),
    h(
      "td.end",
      may("operator") && [
        retrying > 0 && act("Retry these", "retry", { retrying: true }),
        failed > replayed && act("Replay these", "replay", { status: ["failed"], ended_since: since }),
      ],
    ),
  ];
}

export function failureTable({ groups, since, period }, refresh) {
  if (!groups.length) return null;
  const rows = groups.map((group) => row(group, since, refresh));
  return h(
    "section.card.flush",
    { "aria-label": "Failures" },
    h("h2", "Failed and retrying runs", h("span.muted", ` ${period}`)),
    table(["Where", "Latest error", "Runs", "First seen", "Last seen", ""], rows, "stacked"),
  );
}
