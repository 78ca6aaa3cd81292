// A flow's triggers, and the controls of its schedules.

import { may, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { ago, counted, number } from "../lib/format.js";
import { action, button, dialog, field, pill, runLink, table, toast } from "./basics.js";

function backfillDialog(name, path, refresh) {
  const [from, to] = [0, 1].map(() => h("input", { type: "datetime-local", required: true }));
  const note = h(
    "p.muted",
    "It starts a run for each tick in that time that has none. The times are in your time zone.",
  );
  dialog(`Backfill ${name}`, [field("From", from), field("To", to), note], "Backfill", async () => {
    const body = { from: new Date(from.value).toISOString(), to: new Date(to.value).toISOString() };
    const { started, existing } = await post(`${path}/backfill`, body);
    toast(`Started ${counted(started, "run")}${existing ? `; ${number(existing)} existed already` : ""}.`);
    await refresh();
  });
}

function scheduleControls({ name, paused_by }, refresh) {
  const path = `schedules/${encodeURIComponent(name)}`;
  const fire = async () => (location.hash = `#/runs/${(await post(`${path}/fire`)).id}`);
  return [
    action(paused_by ? "Resume" : "Pause", () => post(`${path}/${paused_by ? "resume" : "pause"}`), refresh, "quiet"),
    action("Fire now", fire, null, "quiet"),
    button("Backfill…", () => backfillDialog(name, path, refresh), "quiet"),
  ];
}

export const isFailing = (trigger) => !trigger.paused_by && Boolean(trigger.failures || trigger.problem);

function state({ paused_by, reason, problem, failures }) {
  if (paused_by) return pill("paused", `Paused by ${paused_by}`);
  if (reason) return pill("paused", reason);
  if (failures > 0) return pill("failed", `Failed ${counted(failures, "time")}`);
  return problem ? pill("failed", problem) : pill("completed", "Healthy");
}

export function triggerTable(triggers, refresh) {
  const row = (trigger) => [
    h("td.lead", trigger.type, trigger.name && trigger.name !== trigger.flow && ` ${trigger.name}`),
    h("td.mono", trigger.source),
    state(trigger),
    h("td.named", ago(trigger.next_at)),
    h("td.named", ago(trigger.last_success_at), trigger.last_run && [" · ", runLink(trigger.last_run)]),
    h("td.named", trigger.last_error && [ago(trigger.last_error_at), `: ${trigger.last_error}`]),
    h("td.end", may("operator") && trigger.name && scheduleControls(trigger, refresh)),
  ];
  return table(["Type", "Source", "State", "Next", "Last success", "Last error", ""], triggers.map(row), "stacked");
}
