// A step that is retrying, and giving a step its outcome by hand.

import { may, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { ago, capital, counted } from "../lib/format.js";
import { verbatim } from "../lib/json.js";
import { action, button, dialog, field, select, toast } from "./basics.js";
import { nextTry } from "./run-rows.js";

function resolveDialog(runId, step, refresh) {
  const value = h("textarea.mono", { rows: 3, spellcheck: "false", required: true });
  const message = h("input", { required: true });
  const parts = {
    value: h(
      "fieldset.stack.bare",
      field("Value", value, "As JSON, so text needs quotes. It must fit the step's type."),
    ),
    fail: h("fieldset.stack.bare", field("Message", message)),
  };
  const choose = () =>
    Object.entries(parts).forEach(([name, part]) => (part.hidden = part.disabled = name !== outcome.value));
  const outcomes = [
    ["value", "It succeeded"],
    ["fail", "It failed for good"],
  ];
  const outcome = select(outcomes, "value", { onchange: choose });
  choose();
  const read = () => {
    try {
      return outcome.value === "fail" ? { fail: message.value } : { value: verbatim(value.value) };
    } catch (error) {
      throw new Error(`The value is not JSON: ${error.message}`);
    }
  };
  const note = h("p.muted", "The step is not tried again, and the flow goes on with this. It cannot be undone.");
  dialog(`Resolve ${step}`, [field("Outcome", outcome), Object.values(parts), note], "Resolve", async () => {
    const { applied } = await post(`runs/${runId}/resolve`, { step, ...read() }).finally(refresh);
    toast(applied ? `Resolved ${step}.` : `The outcome of ${step} is kept until the run next executes.`);
  });
}

export const resolveButton = (runId, step, refresh) =>
  may("operator") && button("Resolve…", () => resolveDialog(runId, step, refresh));

export function retryNotice(run, refresh, reveal) {
  const { step, code, message, attempts, since } = run.retrying;
  return h(
    ".notice.split-notice.retrying",
    { role: "alert" },
    h(
      "div",
      h(
        "strong",
        "Retrying ",
        button(step, () => reveal(step), "link"),
      ),
      h("p.lines", h("code.code", code), " ", message),
      h("p", `${capital(counted(attempts, "attempt"))} failed, the first `, ago(since), "; ", nextTry(run), "."),
    ),
    h(
      ".controls",
      may("operator") && action("Retry now", () => post(`runs/${run.id}/retry`), refresh, "primary"),
      resolveButton(run.id, step, refresh),
    ),
  );
}
