// One step: its error, payloads, attempts, lines and table.

import { get } from "../lib/api.js";
import { fill, h, region } from "../lib/dom.js";
import { ago, clock, counted, number, span } from "../lib/format.js";
import { action, empty, errorDetails, facts, payload, pill, problem, runLink, table } from "./basics.js";
import { lineList } from "./lines.js";
import { resolveButton } from "./mending.js";
import { answerTable } from "./query.js";

const BY_REFERENCE = /^\([\d,]+ bytes, stored by reference/;

/** A step that is backing off has the status of any wait, and is shown as retrying. */
export const stepStatus = ({ status, retrying }) => (retrying && status === "waiting" ? "retrying" : status);

export function stepPanel(refresh) {
  const element = region("aside.card.stack.panel", ({ run, step, lines, blamed, error }) => {
    if (error) return problem(error);
    return step
      ? describe(run, step, lines, blamed, refresh)
      : empty("Choose a step", "Its input, output, attempts and logs are shown here.");
  });
  element.setAttribute("aria-label", "Step");
  element.tabIndex = 0; // it scrolls

  /** `blamed` is whether this step's error is the run's, which the page shows in full above. */
  async function load(selected, blamed) {
    if (!selected) return element.show({});
    const { run, key } = selected;
    try {
      const [step, lines] = await Promise.all([
        get(`runs/${run}/step`, { key }),
        get(`runs/${run}/logs`, { step: key }),
      ]);
      element.show({ run, step, lines, blamed });
    } catch (error) {
      element.show({ error: { message: error.message } });
    }
  }
  return { element, load };
}

function describe(run, step, lines, blamed, refresh) {
  const attempt = (one) => [
    one.number,
    one.epoch || "reused",
    pill(one.status),
    span(one.duration_ms),
    one.error?.message,
  ];
  const unfinished = step.kind === "step" && ["pending", "running", "waiting", "paused"].includes(step.status);
  const status = stepStatus({ ...step, retrying: step.tries.at(-1)?.status === "failed" });
  return [
    h("header.heading", h("h2.mono", step.key, " ", pill(status)), unfinished && resolveButton(run, step.key, refresh)),
    step.error &&
      h(".notice.failed", errorDetails(blamed ? { code: step.error.code, message: step.error.message } : step.error)),
    facts([
      ["Began", clock(step.started_at)],
      ["Took", span(step.duration_ms)],
      ["Attempts", step.kind === "step" && step.attempts],
      ["Claim", step.epoch || "reused"],
      ["Resolved by", step.resolved_by],
      ["Rows", step.rows != null && number(step.rows)],
      [step.error ? "Next attempt" : "Until", ago(step.until)],
      ["Child run", step.child_id && runLink(step.child_id)],
    ]),
    step.input != null && h("section", h("h3", "Input"), payload(step.input)),
    step.status === "completed" && h("section", h("h3", "Output"), output(run, step)),
    step.tries.length > 1 &&
      h("section", h("h3", "Attempts"), table(["#", "Claim", "Status", "Took", "Error"], step.tries.map(attempt))),
    lines.items.length > 0 && h("section", h("h3", "Logs"), lineList(run, step.key, lines)),
  ];
}

function output(run, { key, output, rows }) {
  const box = h("div");
  if (rows != null) {
    fill(box, h("p.muted", `Reading the table of ${counted(rows, "row")}…`));
    get(`runs/${run}/step/rows`, { key }).then(
      (answer) => fill(box, answerTable(answer)),
      (error) => fill(box, payload(output), h("p.muted", error.message)),
    );
    return box;
  }
  const fetchWhole = async () => fill(box, payload((await get(`runs/${run}/step/output`, { key })).output));
  return fill(
    box,
    payload(output),
    typeof output === "string" && BY_REFERENCE.test(output) && action("Load it", fetchWhole),
  );
}
