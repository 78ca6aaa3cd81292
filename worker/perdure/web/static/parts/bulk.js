// Cancelling and replaying many runs: those that are ticked, or all that match the filters.

import { post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { dialog, field, select, toast } from "./basics.js";

const MOST = 1000;

function scope(ids, filters) {
  const narrowed = Object.values(filters).some((value) => value != null);
  const options = [
    ["ids", `The ${counted(ids.length, "run")} that I selected`],
    narrowed && ["all", "All that match the filters, up to 1,000"],
  ];
  const control = select(options.filter(Boolean), "ids");
  return {
    element: field("Which runs", control),
    read: () => (control.value === "ids" ? { ids } : { ...filters, limit: MOST }),
  };
}

function report(verb, count, refused) {
  const reasons = Object.values(refused);
  toast(`${verb} ${counted(count, "run")}.`);
  if (reasons.length) toast(`${counted(reasons.length, "run")} refused. ${reasons[0]}`, "failed");
}

export function cancelMany(ids, filters, after) {
  const runs = scope(ids, filters);
  const reason = h("input");
  const submit = async () => {
    const { cancelled, refused } = await post("runs/cancel", { ...runs.read(), reason: reason.value || null });
    report("Cancelled", cancelled.length, refused);
    await after();
  };
  const warning = h("p.muted", "Their running steps and their children end too. This cannot be undone.");
  dialog("Cancel runs", [runs.element, field("Reason", reason), warning], "Cancel them", submit, "danger");
}

export function replayMany(ids, filters, after) {
  const runs = scope(ids, filters);
  const from = select(
    [
      ["failed", "The failed step, reusing the results before it"],
      ["start", "The start: every step runs again"],
    ],
    "failed",
  );
  const submit = async () => {
    const body = { ...runs.read(), from_failed: from.value === "failed" };
    const { started, refused, warnings } = await post("runs/replay", body);
    report("Replayed", Object.keys(started).length, refused);
    const warned = Object.values(warnings);
    if (warned.length) toast(`Check ${counted(warned.length, "replay")}. ${warned[0][0]}`, "failed");
    await after();
  };
  const note = h(
    "p.muted",
    "By filters, it takes only runs that have no replay yet, and only failed ones unless a status is chosen. " +
      "A child is left to the replay of its failed parent.",
  );
  dialog("Replay runs", [runs.element, field("From", from), note], "Replay them", submit);
}
