// Outcomes and durations over time.

import { h } from "../lib/dom.js";
import { millis, number, span } from "../lib/format.js";
import { STEP_MS } from "../lib/periods.js";

const OUTCOMES = ["completed", "failed", "cancelled"];
const LABELS = {
  minute: { hour: "2-digit", minute: "2-digit" },
  hour: { weekday: "short", hour: "2-digit", minute: "2-digit" },
  day: { month: "short", day: "numeric", timeZone: "UTC" },
};

const sum = (values) => values.reduce((total, value) => total + value, 0);
const ended = (bucket) => sum(OUTCOMES.map((outcome) => bucket[outcome]));
const piece = (kind, value, top) => value > 0 && h(`.piece.${kind}`, { style: { height: `${(100 * value) / top}%` } });

export const key = (kind, text) => h(`span.key.${kind}`, text);
export const periodLabel = (moment, per) => new Date(moment).toLocaleString([], LABELS[per]);

export function timeAxis(since, per, count) {
  const label = (place) => h("span", periodLabel(millis(since) + place * STEP_MS[per], per));
  return h(".axis", label(0), label(count >> 1), h("span", "now"));
}

function columns({ buckets, per, period }, title, legend, top, column, describe) {
  const any = buckets.some(ended);
  return h(
    "figure.card.chart",
    h("figcaption", h("h2", title, h("span.muted", ` ${period}`)), h(".legend", any && legend)),
    h(
      ".plot",
      { "aria-hidden": "true" },
      any ? h("span.top", top) : h("span.nothing", "No run ended in this time"),
      buckets.map((one) => h(".column", { title: `${periodLabel(one.at, per)}: ${describe(one)}` }, column(one))),
    ),
    timeAxis(buckets[0].at, per, buckets.length),
  );
}

export function outcomesChart(outcomes) {
  const { buckets } = outcomes;
  const most = Math.max(...buckets.map(ended));
  return columns(
    outcomes,
    "Outcomes",
    OUTCOMES.map((outcome) => key(outcome, `${number(sum(buckets.map((bucket) => bucket[outcome])))} ${outcome}`)),
    number(most),
    (bucket) => OUTCOMES.map((outcome) => piece(outcome, bucket[outcome], most)),
    (bucket) => OUTCOMES.map((outcome) => `${number(bucket[outcome])} ${outcome}`).join(", "),
  );
}

export function meansChart(outcomes) {
  const { buckets } = outcomes;
  const longest = Math.max(...buckets.map((bucket) => bucket.longest_ms));
  const mean = sum(buckets.map((bucket) => bucket.mean_ms * ended(bucket))) / sum(buckets.map(ended));
  return columns(
    outcomes,
    "Durations",
    [key("mean", `${span(mean)} mean`), key("longest", `${span(longest)} longest`)],
    span(longest),
    (bucket) => [piece("mean", bucket.mean_ms, longest), piece("longest", bucket.longest_ms - bucket.mean_ms, longest)],
    (bucket) => (ended(bucket) ? `${span(bucket.mean_ms)} mean, ${span(bucket.longest_ms)} longest` : "no runs"),
  );
}
