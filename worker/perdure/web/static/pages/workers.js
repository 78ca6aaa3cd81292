// Workers, their leases, and the limits that they share.

import { list } from "../lib/api.js";
import { h, region } from "../lib/dom.js";
import { ago, counted } from "../lib/format.js";
import { live } from "../lib/live.js";
import { empty, flowLink, heading, meter, pill, runLink, table } from "../parts/basics.js";
import { limitTable } from "../parts/limits.js";

const SHOWN_LEASES = 500;

function workerRow(worker) {
  return [
    h("td.mono", worker.id),
    worker.live ? pill("completed", "Live") : pill("failed", "Silent"),
    h(
      "td.tight",
      worker.slots
        ? [
            meter([
              ["running", worker.leases],
              ["free", worker.slots - worker.leases],
            ]),
            `${worker.leases} of ${worker.slots}`,
          ]
        : "Serves only",
    ),
    h("td.mono.named", worker.build),
    h("td.named", ago(worker.started_at)),
    h("td.named", ago(worker.seen_at)),
    h(
      "td.why",
      { title: worker.flows.join(" ") },
      `${counted(worker.flows.length, "flow")}${worker.flows.length ? ": " : ""}${worker.flows.join(", ")}`,
    ),
  ];
}

const leaseRow = (lease) => [
  runLink(lease.run_id),
  h("p", flowLink(lease.flow), ` v${lease.version}`),
  h("td.mono", lease.worker),
  h("td.named", lease.epoch),
  h("td.named", ago(lease.claimed_at)),
  h("td.named", ago(lease.until)),
];

export async function workers({ signal }) {
  const all = region("section.card.flush", (found) =>
    found.length
      ? table(
          ["Worker", "State", "Slots in use", "Build", "Started", "Last seen", "Serves"],
          found.map(workerRow),
          "stacked",
        )
      : empty("No workers", "Start one with ", h("code", "perdure worker app.py")),
  );
  const held = region("section.card.flush", (leases) => [
    h(
      "h2",
      "Leases",
      leases.length > SHOWN_LEASES && h("span.muted", ` the oldest ${SHOWN_LEASES} of ${leases.length}`),
    ),
    leases.length
      ? table(
          ["Run", "Flow", "Worker", "Claim", "Claimed", "Expires"],
          leases.slice(0, SHOWN_LEASES).map(leaseRow),
          "stacked",
        )
      : empty("No leases", "No run of this workspace is executing now. A run that waits holds none."),
  ]);
  const limits = region(".stack", (found) => limitTable("Limits", found));
  await live(signal, async () => {
    const [found, leases, shared] = await Promise.all([list("workers"), list("leases"), list("limits")]);
    limits.show(shared);
    all.show(found);
    held.show(leases);
  });
  return [heading("Workers"), all, limits, held];
}
