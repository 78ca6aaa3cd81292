// The median and the 95th percentile over time, with deploys marked.

import { h, svg } from "../lib/dom.js";
import { counted, instant, millis, number, span } from "../lib/format.js";
import { STEP_MS } from "../lib/periods.js";
import { table } from "./basics.js";
import { key, periodLabel, timeAxis } from "./chart.js";

function plot({ periods }, { since, deploys, per, count }) {
  const place = (moment) => (millis(moment) - millis(since)) / STEP_MS[per];
  const across = (periods) => `${(100 * periods) / count}%`;
  const top = Math.max(...periods.map(({ p95_ms }) => p95_ms));
  // Each point also begins a stroke of no length, so that one with no neighbour is a dot.
  const line = (name) =>
    periods.map((one, index) => {
      const point = `${place(one.at) + 0.5} ${100 - (94 * one[`${name}_ms`]) / top}`;
      return `${index ? "L" : "M"}${point}`;
    });
  const paths = (name) => [
    svg(`path.${name}`, { d: line(name).join("") }),
    svg(`path.${name}.dots`, {
      d: line(name)
        .map((point) => `M${point.slice(1)}h0`)
        .join(""),
    }),
  ];
  const tip = (one) =>
    `${periodLabel(one.at, per)}: ${span(one.median_ms)} median, ${span(one.p95_ms)} 95th percentile, of ${number(one.count)}`;
  return h(
    ".plot",
    { "aria-hidden": "true" },
    periods.length ? h("span.top", span(top)) : h("span.nothing", "No run ended in this time"),
    periods.map((one) => h(".period", { title: tip(one), style: { left: across(place(one.at)), width: across(1) } })),
    periods.length > 0 &&
      svg("svg", { viewBox: `0 0 ${count} 100`, preserveAspectRatio: "none" }, paths("p95"), paths("median")),
    deploys.map(({ at, what }) =>
      h(".deploy", { title: `${what}, ${instant(at)}`, style: { left: across(place(at)) } }),
    ),
  );
}

/** `durations` is what GET /durations gives, with the `per`, `count` and `period` that it was asked for. */
export function runDurations(durations) {
  const { runs, deploys, since, per, count, period } = durations;
  const { median_ms, p95_ms } = runs.overall;
  const latest = deploys.at(-1);
  return h(
    "figure.card.chart",
    h(
      "figcaption",
      h("h2", "Durations", h("span.muted", ` ${period}`)),
      h(
        ".legend",
        median_ms != null && [
          key("median", `${span(median_ms)} median`),
          key("p95", `${span(p95_ms)} 95th percentile`),
        ],
        latest &&
          h(
            "span.key.deploys",
            { title: `The latest: ${latest.what}, ${instant(latest.at)}` },
            counted(deploys.length, "deploy"),
          ),
      ),
    ),
    plot(runs, durations),
    timeAxis(since, per, count),
  );
}

export function stepDurations(durations) {
  const row = (series) => [
    h("td.lead.mono", series.step),
    h("td.figure.named", number(series.overall.count)),
    h("td.figure.named", span(series.overall.median_ms)),
    h("td.figure.named", span(series.overall.p95_ms)),
    h("td.trend", plot(series, durations)),
  ];
  return (
    durations.steps.length > 0 &&
    h(
      "section.card.flush",
      { "aria-label": "Steps" },
      h("h2", "Steps", h("span.muted", ` ${durations.period}`)),
      table(["Step", "Completed", "Median", "95th percentile", "Over time"], durations.steps.map(row), "stacked"),
    )
  );
}
