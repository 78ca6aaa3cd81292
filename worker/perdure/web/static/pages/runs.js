// The list of runs, with its filters and charts.

import { get, list, may } from "../lib/api.js";
import { h, region } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { live } from "../lib/live.js";
import { periodOf } from "../lib/periods.js";
import { button, empty, heading, runsPath, table } from "../parts/basics.js";
import { bulkButtons, bulkWork } from "../parts/bulk.js";
import { meansChart, outcomesChart } from "../parts/chart.js";
import { filterBar, filtersOf, unfinished } from "../parts/filters.js";
import { RUN_HEADERS, runCells } from "../parts/run-rows.js";

const PAGE = 50;

export async function runs({ query, signal }) {
  const wanted = Object.fromEntries(query);
  // A ticked run stays ticked, and stays in the table, when newer runs push it off the page.
  const selected = new Map();
  const newer = []; // the cursors of the pages before this one
  let cursor, page;

  const draw = () => {
    for (const run of page.items) if (selected.has(run.id)) selected.set(run.id, run);
    const gone = [...selected.values()].filter(({ id }) => !page.items.some((run) => run.id === id));
    const filtered = Boolean(filtersOf(wanted));
    rows.show({ page, gone, selected: [...selected.keys()], first: !newer.length, filtered });
    bulk.show({ ticked: selected.size, matching: filtered && page.items.length > 0 });
  };
  const tick = (runs, on) => (
    runs.forEach((run) => (on ? selected.set(run.id, run) : selected.delete(run.id))),
    draw()
  );
  const box = (label, runs) =>
    h("input", {
      type: "checkbox",
      "aria-label": label,
      "data-focus": label,
      checked: runs.every(({ id }) => selected.has(id)),
      onchange: (event) => tick(runs, event.target.checked),
    });
  const turn = (to) => ((cursor = to), refresh());
  const done = () => (selected.clear(), refresh());

  const chart = region(".charts.late", (outcomes) => [outcomesChart(outcomes), meansChart(outcomes)]);
  const work = bulkWork(() => refresh());
  const bulk = region(
    ".controls.selection",
    ({ ticked, matching }) =>
      may("operator") &&
      (ticked > 0 || matching) && [
        h("span.muted", ticked ? `${counted(ticked, "run")} selected` : "All that match"),
        bulkButtons(() => ({ ids: [...selected.keys()], filters: filtersOf(wanted) }), done),
        ticked > 0 && button("Untick all", () => tick([...selected.values()], false), "quiet"),
      ],
  );
  const rows = region("section.card.flush.runs", ({ page, gone, first, filtered }) => {
    if (page.problem) return empty("This search cannot be made", page.problem);
    if (!page.items.length && !gone.length && first) return nothing(filtered);
    const stale = (run) => ({ ...run, error: null, retrying: null, reason: "Selected, and no longer on this page" });
    const ticks = (label, runs) => (may("operator") ? [box(label, runs)] : []);
    const shown = [...page.items, ...gone.map(stale)];
    return [
      table(
        [...ticks("Select all", shown), ...RUN_HEADERS],
        shown.map((run) => [...ticks(`Select ${run.id}`, [run]), ...runCells(run)]),
        "stacked",
      ),
      (page.next || !first) &&
        h(
          "footer.controls",
          !first && button("← Newer", () => turn(newer.pop())),
          page.next && button("Older →", () => (newer.push(cursor), turn(page.next))),
        ),
    ];
  });

  async function loadPage() {
    const problem = unfinished(wanted);
    if (problem) return { items: [], problem };
    return get("runs", { ...filtersOf(wanted), input: wanted.input, cursor, limit: PAGE }).catch((error) => {
      if (error.status !== 422) throw error;
      return { items: [], problem: error.message };
    });
  }

  const names = (await list("flows")).map((flow) => flow.name);
  const refresh = await live(signal, async () => {
    const { per, count, period } = periodOf(wanted.time) ?? periodOf(wanted.ended, "24h");
    const [loaded, buckets, jobs] = await Promise.all([
      loadPage(),
      list("outcomes", { flow: wanted.flow, tag: wanted.tag, per, count }),
      list("bulk"),
    ]);
    page = loaded;
    chart.show({ buckets, per, period });
    work.show(jobs);
    draw();
  });

  const change = ({ name, value }) => {
    wanted[name] = value;
    history.replaceState(null, "", runsPath(wanted));
    newer.length = 0;
    selected.clear();
    turn(undefined);
  };
  return [heading("Runs"), chart, filterBar(wanted, names, change), work, rows, bulk];
}

function nothing(filtered) {
  if (filtered) return empty("No run matches", "Loosen a filter to see more.");
  return empty(
    "No runs yet",
    "Start one from ",
    h("a", { href: "#/flows" }, "its flow"),
    ", or with ",
    h("code", "perdure start FLOW"),
  );
}
