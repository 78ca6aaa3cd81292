// Signals and questions to a run, and those that it has not taken.

import { post } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { ago, counted } from "../lib/format.js";
import { inline } from "../lib/json.js";
import { dialog, errorDetails, field, payload, table, toast } from "./basics.js";
import { fieldsOf } from "./fields.js";

const WAIT_SECONDS = 20;

function message(run) {
  const name = h("input.mono", { required: true, value: run.signals[0] });
  const given = fieldsOf({ anyOf: [{}, { type: "null" }] }, "Payload");
  return { element: [field("Name", name), given.element], read: () => ({ name: name.value, payload: given.read() }) };
}

export function signalDialog(run, refresh) {
  const { element, read } = message(run);
  dialog("Send a signal", element, "Send", async () => {
    await post(`runs/${run.id}/signal`, read()).finally(refresh);
    toast(`Sent ${read().name}.`);
  });
}

export function askDialog(run, refresh) {
  const { element, read } = message(run);
  const shown = h(".stack", { role: "status" });
  let open; // a question with no answer yet: its key makes asking again wait for the same answer
  dialog("Ask the run", [element, shown], "Ask", async () => {
    const question = JSON.stringify(read());
    fill(shown, h("p.muted", "Waiting for the answer…"));
    const body = { ...read(), key: open?.question === question ? open.key : null, timeout: WAIT_SECONDS };
    const { key, status, value, error } = await post(`runs/${run.id}/ask`, body).finally(
      () => (fill(shown), refresh()),
    );
    open = status === "open" ? { question, key } : null;
    if (open) fill(shown, h("p", "There is no answer yet. Press Ask to go on waiting; it is not sent twice."));
    else
      fill(shown, error ? h(".notice.failed", errorDetails(error)) : h("section", h("h3", "Answer"), payload(value)));
    return false;
  });
}

export function unreadSignals({ unread, unread_count, finished_at }) {
  const row = (signal) => [
    h("td.mono", signal.name),
    signal.asked ? "Question" : "Signal",
    ago(signal.sent_at),
    h("td.why.mono", signal.payload != null && inline(signal.payload).slice(0, 500)),
  ];
  return (
    unread_count > 0 &&
    h(
      "section.card.flush",
      h("h2", `${counted(unread_count, "signal")} that it ${finished_at ? "never took" : "has not taken yet"}`),
      table(["Name", "Kind", "Sent", "Payload"], unread.slice(0, 10).map(row), "stacked"),
    )
  );
}
