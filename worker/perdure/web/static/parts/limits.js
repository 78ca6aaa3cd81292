// The limits that steps share, and what they hold back.

import { h } from "../lib/dom.js";
import { ago, counted, number } from "../lib/format.js";
import { table } from "./basics.js";

const allowed = ({ rate, concurrency }) =>
  [rate, concurrency && `${number(concurrency)} at once`].filter(Boolean).join(", ");

export function limitTable(title, limits) {
  const row = (limit) => [
    h("td.lead.mono", limit.name),
    allowed(limit),
    h("td.figure.named", number(limit.executing)),
    h("td.figure.named", number(limit.waiting)),
    h("td.named", ago(limit.waiting_since)),
    h("td.named", ago(limit.paused_until)),
  ];
  const headers = ["Limit", "Allows", "Executing", "Runs waiting", "Waiting since", "Goes on"];
  return limits.length > 0 && h("section.card.flush", h("h2", title), table(headers, limits.map(row), "stacked"));
}

export const heldBackNotice = (held) =>
  h(
    ".notice.waiting",
    h("strong", `The limit ${held.limit} holds back ${held.step}`),
    h(
      "p",
      `It allows ${allowed(held)}. This step began to wait `,
      ago(held.since),
      `, and has ${counted(held.ahead, "run")} ahead of it.`,
      held.paused_until && [" The service asked for a pause, which ends ", ago(held.paused_until), "."],
    ),
  );
