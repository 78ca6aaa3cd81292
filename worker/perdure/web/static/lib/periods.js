// The periods that lists and charts cover.

import { capital } from "./format.js";

export const STEP_MS = { minute: 60_000, hour: 3_600_000, day: 86_400_000 };

const PERIODS = {
  "1h": { period: "last hour", per: "minute", count: 60 },
  "24h": { period: "last 24 hours", per: "hour", count: 24 },
  "7d": { period: "last 7 days", per: "hour", count: 168 },
  "30d": { period: "last 30 days", per: "day", count: 30 },
};

export const periodOf = (key, otherwise) => PERIODS[Object.hasOwn(PERIODS, key) ? key : otherwise];
export const periodOptions = Object.entries(PERIODS).map(([key, { period }]) => [key, capital(period)]);

/** The instant that a period's key or a date stands for, if it stands for one. */
export function startOf(text) {
  const { per, count } = periodOf(text) ?? {};
  const moment = per ? new Date(Date.now() - count * STEP_MS[per]) : new Date(text ?? "");
  return isNaN(moment) ? undefined : moment.toISOString();
}
