// What is wrong now.

import { list } from "../lib/api.js";
import { h, region } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { live } from "../lib/live.js";
import { heading } from "../parts/basics.js";
import { bulkWork } from "../parts/bulk.js";
import { catalog, periodPicker } from "../parts/catalog.js";
import { failureTable } from "../parts/failures.js";
import { healthTable, isBusy, needsAttention } from "../parts/health.js";
import { limitTable } from "../parts/limits.js";
import { suspendButton, suspensionNotice } from "../parts/suspensions.js";

const flowTable = (flows, refresh) =>
  healthTable(flows, [""], (flow) => [h("td.end", suspendButton(flow, refresh, "quiet"))]);

function illFlows(flows, refresh) {
  const weight = ({ counts }) => counts.retrying + counts.failed - counts.replayed;
  const worstFirst = flows.toSorted((one, other) => weight(other) - weight(one));
  const title = `${flows.length ? counted(flows.length, "flow") : "No flow"} ${flows.length > 1 ? "need" : "needs"} attention`;
  return [
    h(`h2.key.${flows.length ? "failed" : "completed"}`, title),
    flows.length > 0 && flowTable(worstFirst, refresh),
  ];
}

function wellFlows({ flows, period }, refresh) {
  const busy = flows.filter(isBusy);
  const idle = flows.length - busy.length;
  return [
    busy.length > 0 && [h("h2", "Doing well"), flowTable(busy, refresh)],
    h(
      "footer",
      h(
        "p.muted",
        idle > 0 && `${counted(idle, "flow")} had nothing to do in the ${period}. `,
        h("a", { href: "#/flows" }, "See all flows"),
      ),
    ),
  ];
}

export async function overview({ query, signal }) {
  const refresh = () => update();
  const picker = periodPicker("#/overview", query, refresh);
  const notices = region(".stack", (suspensions) => suspensions.map((one) => suspensionNotice(one, refresh)));
  const work = bulkWork(refresh);
  const ill = region("section.card.flush", (flows) => illFlows(flows, refresh));
  const well = region("section.card.flush", (found) => wellFlows(found, refresh));
  const failures = region(".stack", (found) => failureTable(found, refresh));
  const limits = region(".stack", (found) => limitTable("Limits that hold steps back", found));

  const update = await live(signal, async () => {
    const { period } = picker.read();
    const [{ flows, suspensions, since }, jobs, shared] = await Promise.all([
      catalog(picker.read()),
      list("bulk"),
      list("limits"),
    ]);
    failures.show({ groups: await list("failures", { since, limit: 50 }), since, period });
    notices.show(suspensions);
    work.show(jobs);
    limits.show(shared.filter(({ waiting }) => waiting > 0));
    ill.show(flows.filter(needsAttention));
    well.show({ flows: flows.filter((flow) => !needsAttention(flow)), period });
  });
  return [heading("Overview", picker.element), notices, work, ill, failures, limits, well];
}
