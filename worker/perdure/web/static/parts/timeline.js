// A run's steps as a tree of bars. Only the levels that are open are fetched, a page of each.

import { get } from "../lib/api.js";
import { h, region } from "../lib/dom.js";
import { counted, millis, span } from "../lib/format.js";
import { axis, endOf } from "./bars.js";
import { button, empty, problem } from "./basics.js";
import { stepPanel, stepStatus } from "./step.js";

const OPEN_UP_TO = 30; // steps: a run this small starts with everything open

/** A tab of the run's page: `element`, `load(run)`, and `reveal(key)`. */
export function timelineTab(runId, { refresh, remember, step }) {
  const levels = new Map(); // by run and key: whether it is open, and at which page
  const panel = stepPanel(refresh);
  let around = step;
  let selected = step && { run: runId, key: step };

  async function level(run, parent, depth, small) {
    const state = levels.get(`${run} ${parent}`) ?? {};
    const page = await get(`runs/${run}/timeline`, {
      parent,
      cursor: state.cursor,
      around: run === runId ? around : null,
    });
    small ??= page.parent?.steps <= OPEN_UP_TO;
    const rows = await Promise.all(
      page.items.map(async (bar) => {
        const below = bar.child_id && !bar.nested ? [bar.child_id, ""] : [run, bar.key];
        const id = below.join(" ");
        const leads = run === runId && around?.startsWith(`${bar.key}/`);
        const open =
          Boolean(bar.nested || bar.child_id) && (levels.get(id)?.open ?? (leads || (small && bar.nested > 0)));
        const row = { run, bar, depth, id, open, label: parent ? bar.key.slice(parent.length + 1) : bar.key };
        return [row, open ? (await level(...below, depth + 1, below[0] === run ? small : undefined)).rows : []];
      }),
    );
    const pager = (label, cursor) => (cursor == null ? [] : { pager: label, id: `${run} ${parent}`, cursor, depth });
    return {
      page,
      rows: [pager("Earlier steps", page.previous), rows, pager("Later steps", page.next)].flat(Infinity),
    };
  }

  const set = (id, state) => (levels.set(id, { ...levels.get(id), ...state }), refresh());
  const choose = (run, key) => {
    selected = { run, key };
    if (run === runId) remember({ step: key });
    return refresh();
  };
  const reveal = (key) => (levels.clear(), choose(runId, (around = key)));

  function drawRow(row, time) {
    const style = { "--depth": row.depth };
    if (row.pager)
      return h(
        ".row.pager",
        { style },
        button(`${row.pager}…`, () => set(row.id, { open: true, cursor: row.cursor }), "quiet"),
      );
    const { bar, run, id, open } = row;
    const toggle = () => set(id, { open: !open });
    const status = stepStatus(bar);
    const notes = [
      bar.resolved_by && `resolved by ${bar.resolved_by}`,
      bar.attempts > 1 && counted(bar.attempts, "attempt"),
      bar.rows != null && counted(bar.rows, "row"),
      bar.steps > 1 && counted(bar.steps, "step"),
    ];
    return h(
      ".row",
      { style },
      bar.nested || bar.child_id
        ? h("button.twist", {
            "aria-expanded": String(open),
            "aria-label": `Inside ${bar.key}`,
            "data-focus": `twist ${id}`,
            onclick: toggle,
          })
        : h("span.twist"),
      // The button holds only the step's name, and the style sheet stretches it over the row.
      h(
        ".step",
        h(
          `span.name.key.${status}`,
          h(
            "span",
            h(
              "button.pick",
              {
                title: bar.key,
                "aria-label": `${bar.key}, ${status}`,
                "aria-current": selected?.run === run && selected.key === bar.key && "true",
                "data-focus": `${run} ${bar.key}`,
                onclick: bar.kind === "scope" ? toggle : () => choose(run, bar.key),
              },
              row.label,
            ),
            h("small", notes.filter(Boolean).join(" · ")),
          ),
        ),
        time.track(bar.kind === "step" ? status : `${status}.thin`, millis(bar.started_at), endOf(bar, time.last)),
        h("span.took", bar.duration_ms == null || status === "skipped" ? status : span(bar.duration_ms)),
      ),
    );
  }

  const tree = region(".tree", ({ rows, first, last, error }) => {
    if (error) return problem(error);
    if (!rows.length) return empty("No steps", "This run has not begun any step.");
    const time = axis(first, last);
    return [
      h(".row.scale", h("span.twist"), h(".step", h("span"), time.ticks(), h("span"))),
      rows.map((row) => drawRow(row, time)),
    ];
  });
  tree.addEventListener("keydown", (event) => {
    const steps = [...tree.querySelectorAll("button.pick")];
    const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (move) (event.preventDefault(), steps[steps.indexOf(event.target) + move]?.focus());
  });
  const find = h("input", {
    type: "search",
    placeholder: "Find a step by its key",
    "aria-label": "Find a step by its key",
  });
  const finder = h(
    "form.finder",
    { hidden: true, onsubmit: (event) => (event.preventDefault(), reveal(find.value.trim())) },
    find,
  );

  async function load(run, root) {
    if (!selected && run.status === "failed" && root?.failed_step)
      selected = { run: runId, key: (around = root.failed_step) };
    if (!selected && run.retrying) selected = { run: runId, key: (around = run.retrying.step) };
    try {
      const { page, rows } = await level(runId, "", 0);
      const end = run.finished_at ? millis(run.finished_at) : Date.now();
      finder.hidden = !(page.parent?.steps > OPEN_UP_TO);
      tree.show({
        rows,
        selected,
        ...(page.parent && { first: millis(page.parent.started_at), last: endOf(page.parent, end) }),
      });
    } catch (error) {
      if (!error.status || error.status === 503) throw error;
      tree.show({ error: { message: error.message } });
    }
    await panel.load(selected, selected?.run === runId && selected.key === run.error?.step);
  }
  return { element: h(".split", h(".card.flush", finder, tree), panel.element), load, reveal };
}
