// What the search box finds, unless that is one run.

import { list } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { empty, heading, runsPath, table } from "../parts/basics.js";
import { RUN_HEADERS, runCells } from "../parts/run-rows.js";

export async function search({ query, signal }) {
  const text = query.get("q") ?? "";
  const found = await list("search", { q: text });
  const tagged = found.some((run) => run.tags.includes(text));
  const exact = found.filter((run) => run.key === text || run.id.startsWith(text.toLowerCase()));
  if (exact.length === 1 && !tagged && !signal.aborted) location.replace(`#/runs/${exact[0].id}`);
  const byInput = ["To search by a field of the input, filter ", h("a", { href: "#/runs" }, "the list of runs"), "."];
  return [
    heading(
      `Search for “${text}”`,
      tagged && h("a.button", { href: runsPath({ tag: text }) }, "See all with this tag"),
    ),
    h(
      "section.card.flush.runs",
      found.length
        ? table(RUN_HEADERS, found.map(runCells), "stacked")
        : empty("No run has that id, key or tag", byInput),
    ),
  ];
}
