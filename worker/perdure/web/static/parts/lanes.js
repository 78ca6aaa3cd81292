// The replay view: a lane for each claim, with the steps that it replayed, executed and left in flight.

import { get } from "../lib/api.js";
import { h, region } from "../lib/dom.js";
import { counted, millis, number, span } from "../lib/format.js";
import { axis, endOf } from "./bars.js";
import { button, empty, pill } from "./basics.js";

const BEGAN = {
  start: "Began the run",
  replay: "Began the replay",
  woken: "Woken from a wait",
  resumed: "Resumed after a pause",
  lease_expired: "Took over when the lease expired",
  crashed: "Took over after a crash",
  released: "Took over in a deploy",
  evicted: "Went on in a process of its own",
  step_killed: "Went on after a step was killed",
  evicted: "Went on in a process of its own",
  diverged: "Tried after another build diverged",
  offered: "Took over from another build",
  last_resort: "Took it as no other build would",
  storage: "Tried the storage again",
};
const ENDED = {
  parked: ["waiting", "Parked to wait"],
  released: ["paused", "Handed over: deploy"],
  paused: ["paused", "Paused"],
  diverged: ["paused", "Diverged from the log"],
  declined: ["paused", "Could not take the input"],
  deferred: ["paused", "Left it for another build"],
  storage: ["paused", "Storage was down"],
  lease_expired: ["failed", "Lost its lease: worker died or froze"],
  crashed: ["failed", "Its process crashed"],
  evicted: ["failed", "Its shared process was lost"],
  evicted: ["failed", "Its shared process ended"],
  step_killed: ["failed", "A step was killed"],
};
const PARTS = ["from_log", "executed", "in_flight"];
const MORE = 100;

function note(lane, part, bar) {
  if (part === "from_log") return "replayed from the log";
  if (part === "executed") return `${bar.status === "completed" ? "executed" : bar.status} · ${span(bar.duration_ms)}`;
  if (!lane.ended) return "running";
  return lane.followed ? "in flight, so it ran again" : "in flight at the end";
}

/** A tab of the run's page. */
export function lanesTab(runId, { refresh, reveal }) {
  const cursors = [];
  const extra = new Map(); // by claim and part: how many more pages are shown

  function drawLane(lane, time) {
    const end = lane.ended_at ? millis(lane.ended_at) : time.last;
    const steps = (part) => {
      const { items, count } = lane[part];
      const id = `${lane.epoch}/${part}`;
      const row = (bar) => {
        const kind = part === "from_log" ? "replayed" : bar.status;
        return h(
          "button.step",
          { "data-part": part, "data-focus": `${id} ${bar.key}`, onclick: () => reveal(bar.key) },
          h(`span.name.key.${kind}`, { title: bar.key }, h("span", bar.key)),
          time.track(kind, millis(bar.started_at), endOf(bar, end)),
          h(`span.took.${kind}`, note(lane, part, bar)),
        );
      };
      const more = () => (extra.set(id, (extra.get(id) ?? 0) + 1), refresh());
      return [items.map(row), count > items.length && button(`${number(count - items.length)} more…`, more, "quiet")];
    };
    const counts = [
      ["from_log", "replayed"],
      ["executed", "executed"],
      ["in_flight", "in flight"],
    ];
    return h(
      "section.lane",
      { "aria-label": `Claim ${lane.epoch}` },
      h(
        "header",
        h("h2", `Claim ${lane.epoch}`),
        pill(...(ENDED[lane.ended] ?? [lane.ended ?? "running"])),
        h("span", BEGAN[lane.reason] ?? lane.reason),
        h("span.muted", "worker ", h("span.mono", { title: `Build ${lane.build}` }, lane.worker)),
        h(
          "span.muted.counts",
          counts
            .filter(([part]) => lane[part].count)
            .map(([part, word]) => `${number(lane[part].count)} ${word}`)
            .join(" · "),
        ),
      ),
      lane.detail && h("p.muted", lane.detail),
      h(
        ".step.held",
        h("span.muted", "held the run"),
        time.track("claim", millis(lane.started_at), end),
        h("span.took", span(end - millis(lane.started_at))),
      ),
      PARTS.map(steps),
    );
  }

  const element = region(".card.flush.lanes", ({ lanes, next, now, total }) => {
    if (!lanes.length) return empty("No claims", "No worker has taken this run yet.");
    const starts = lanes
      .flatMap((lane) => [lane, ...PARTS.flatMap((part) => lane[part].items)])
      .map((one) => millis(one.started_at));
    const time = axis(Math.min(...starts), now ?? millis(lanes.at(-1).ended_at));
    const key = (kind, text) => h(`span.key.${kind}`, text);
    return [
      h(
        "header",
        h("span.muted", `${counted(total, "claim")}. Times are those of the original execution.`),
        h(
          ".legend",
          key("completed", "executed"),
          key("replayed", "replayed from the log"),
          key("interrupted", "in flight, cut off"),
        ),
      ),
      h(".step.scale", h("span"), time.ticks(), h("span")),
      next && button("Earlier claims…", () => (cursors.push(next), refresh()), "quiet"),
      lanes.map((lane) => drawLane(lane, time)),
      cursors.length > 0 && button("Later claims…", () => (cursors.pop(), refresh()), "quiet"),
    ];
  });

  async function load(run) {
    const { items, next } = await get(`runs/${runId}/lanes`, { cursor: cursors.at(-1) });
    for (const lane of items) {
      lane.followed = lane.epoch < run.epoch;
      for (const part of PARTS) {
        const share = lane[part];
        for (let pages = extra.get(`${lane.epoch}/${part}`) ?? 0; pages > 0 && share.next; pages--) {
          const page = await get(`runs/${runId}/lanes/${lane.epoch}/${part}`, { cursor: share.next, limit: MORE });
          Object.assign(share, { items: [...share.items, ...page.items], next: page.next });
        }
      }
    }
    element.show({ lanes: items.toReversed(), next, total: run.epoch, now: items[0]?.ended_at ? null : Date.now() });
  }
  return { element, load };
}
