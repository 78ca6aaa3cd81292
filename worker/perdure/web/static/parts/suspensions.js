// Suspending a flow or a queue, and letting it go on.

import { may, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { ago, capital, capped } from "../lib/format.js";
import { button, dialog, field, flowLink, select } from "./basics.js";

const holding = (held) => `It holds ${capped(held)} ${held === 1 ? "run" : "runs"}.`;

function suspendDialog({ name, active }, refresh) {
  const scope = select([
    ["flow", `The flow ${name}`],
    ["queue", `Every flow in the queue ${active.queue}`],
  ]);
  const reason = h("input");
  const note = h(
    "p.muted",
    "Starts are accepted and kept. Running runs stop at their next step boundary, and timers wait.",
  );
  dialog(`Suspend ${name}`, [field("What", scope), field("Reason", reason), note], "Suspend", async () => {
    await post("suspend", {
      [scope.value]: scope.value === "flow" ? name : active.queue,
      reason: reason.value || null,
    });
    await refresh();
  });
}

function unsuspendDialog({ kind, name, held }, refresh) {
  const rate = h("input", { placeholder: "10/s" });
  const hint = `Such as 10/s or 100/m. Leave it empty to let all go at once. ${holding(held)}`;
  dialog(`Unsuspend the ${kind} ${name}`, field("Rate", rate, hint), "Unsuspend", async () => {
    await post("unsuspend", { [kind]: name, rate: rate.value.trim() || null });
    await refresh();
  });
}

export const isSuspended = (flow) => flow.suspensions.some(({ lifted_at }) => !lifted_at);

export const suspendButton = (flow, refresh, kind) =>
  may("operator") && flow.active && !isSuspended(flow) && button("Suspend…", () => suspendDialog(flow, refresh), kind);

export function suspensionNotice(suspension, refresh) {
  const { kind, name, by, reason, held, lifted_at, rate } = suspension;
  const subject = [`${capital(kind)} `, kind === "flow" ? flowLink(name) : name];
  const state = lifted_at ? ` is being let out at ${+rate.toPrecision(3)} a second` : " is suspended";
  return h(
    `.notice.split-notice.${lifted_at ? "running" : "paused"}`,
    h(
      "div",
      h("strong", subject, state),
      h("p", `Suspended by ${by} `, ago(suspension.suspended_at), reason && `: ${reason}`),
      h("p", holding(held)),
    ),
    may("operator") &&
      button(lifted_at ? "Change the rate…" : "Unsuspend…", () => unsuspendDialog(suspension, refresh), "primary"),
  );
}
