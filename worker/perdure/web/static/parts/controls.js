// What can be done to a run as it stands, and why it is blocked.

import { may, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { action, button, dialog, errorDetails, field, runLink } from "./basics.js";
import { retryNotice } from "./mending.js";
import { askDialog, signalDialog } from "./messages.js";
import { replayDialog } from "./replay.js";
import { isHeld } from "./run-rows.js";

const CURES = {
  operator: "It goes on when someone resumes it.",
  diverged: "Deploy code that matches its log, or roll back. It then goes on by itself.",
  safety: "It goes on when the flow's safety pause is cleared.",
  storage: "Fix the storage, then resume it.",
};

export function controls(run, refresh) {
  if (!may("operator")) return [];
  const verb = (text, path, kind) => action(text, () => post(`runs/${run.id}/${path}`), refresh, kind);
  if (run.finished_at)
    return action("Replay…", () => replayDialog(run), null, run.status === "failed" ? "primary" : "");
  return [
    run.paused_by === "safety" &&
      action("Clear the safety pause", () => post(`flows/${encodeURIComponent(run.flow)}/clear`), refresh, "primary"),
    (run.status === "paused" || run.pause_requested) &&
      verb("Resume", "resume", run.paused_by === "safety" ? "" : "primary"),
    run.status !== "paused" && !run.pause_requested && verb("Pause", "pause"),
    button("Send a signal…", () => signalDialog(run, refresh), run.signals.length ? "primary" : ""),
    button("Ask…", () => askDialog(run, refresh)),
    button(run.cancelling ? "Cancel by force…" : "Cancel…", () => cancelDialog(run, refresh), "danger"),
  ];
}

export function cancelFields(forced = false) {
  const reason = h("input");
  const force = h("input", { type: "checkbox", checked: forced });
  return {
    element: [field("Reason", reason), h("label.check", force, "By force: do not wait for the flow to clean up")],
    read: () => ({ reason: reason.value || null, force: force.checked }),
  };
}

function cancelDialog(run, refresh) {
  const { element, read } = cancelFields(run.cancelling);
  const warning = h("p.muted", "Its running steps and its children end too. This cannot be undone.");
  const submit = () => post(`runs/${run.id}/cancel`, read()).finally(refresh);
  dialog("Cancel this run", [element, warning], "Cancel the run", submit, "danger");
}

function cure(run) {
  if (run.status === "paused") return CURES[run.paused_by] ?? "Once the cause is fixed, resume it.";
  if (run.reason.includes(" is suspended by "))
    return ["It goes on when it is ", h("a", { href: "#/overview" }, "unsuspended"), "."];
  if (run.cancelling) return "It ends when its flow has cleaned up, or by force at the flow's limit.";
  if (run.held_by) return ["It goes on in its turn, once run ", runLink(run.held_by), " has ended."];
  if (run.reason.includes("No live worker")) return "It goes on when such a worker starts.";
  if (run.waits.length) return "It goes on with an answer: here, in the inbox, or through its link.";
  if (run.signals.length) return "It goes on when that signal is sent.";
  return run.status === "waiting" && "It goes on by itself when that has come. Until then it holds no worker.";
}

export function standing(run, refresh, reveal) {
  const last = run.audit.findLast(({ action }) => action === { paused: "pause", cancelled: "cancel" }[run.status]);
  const by = last && (run.status === "cancelled" || run.paused_by === "operator") && h("span.muted", ` (${last.by})`);
  const replays = run.audit.filter(({ action }) => action === "replay");
  if (run.error) {
    const where = run.error.step && [" in ", button(run.error.step, () => reveal(run.error.step), "link")];
    const replayed =
      replays.length > 0 &&
      h(
        "p",
        "Replayed as ",
        replays.map(({ detail, by }) => [runLink(detail), ` by ${by}. `]),
      );
    return h(".notice.failed", { role: "alert" }, h("strong", "Failed", where), errorDetails(run.error), replayed);
  }
  return [
    run.retrying && retryNotice(run, refresh, reveal),
    run.reason &&
      (!run.retrying || isHeld(run)) &&
      h(`.notice.${run.status}`, h("strong.lines", run.reason, by), !run.finished_at && h("p", cure(run))),
  ];
}
