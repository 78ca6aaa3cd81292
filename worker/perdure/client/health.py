"""What the page shows of each flow: its counts, its durations and its deploys."""

from __future__ import annotations

from collections import defaultdict
from datetime import datetime
from typing import TYPE_CHECKING, Literal

import msgspec

from perdure.model import units
from perdure.model.errors import InvalidInput
from perdure.model.health import Deploy, Durations, FlowHealth, Percentiles, Series
from perdure.model.histograms import merged, percentiles_ms
from perdure.model.text import check_name

if TYPE_CHECKING:
    from perdure.client.session import Session

Per = Literal["minute", "hour", "day"]

_SPANS = {"minute": (60, 180), "hour": (3600, 192), "day": (86400, 400)}  # seconds, and how many are kept
_MOST_COUNTED = 10_000
_MOST_STEPS = 100
_decode_counts = msgspec.json.Decoder(dict[int, int]).decode


def check_periods(per: str, count: int) -> None:
    if units.count(count, "count") > _SPANS.get(per, (0, 0))[1]:
        raise InvalidInput(f"Outcomes are kept for 180 minutes, 192 hours and 400 days, not for {count} {per}s.")


async def read_health(session: Session, per: Per, count: int) -> list[FlowHealth]:
    check_periods(per, count)
    return [
        FlowHealth(**row, failure_rate=row["failed"] / ended if (ended := row["failed"] + row["completed"]) else None)
        for row in await session.fetch("flow_health", per, count, _MOST_COUNTED)
    ]


async def read_durations(session: Session, flow: str, per: Per, count: int) -> Durations:
    check_periods(per, count)
    check_name(flow, "A flow's name")
    await session.open()
    since = await session.database.value("period_start", per, count, _SPANS[per][0])
    histograms: defaultdict[str, dict[datetime, dict[int, int]]] = defaultdict(dict)
    for step, at, text in await session.fetch("flow_durations", flow, per, since):
        periods, counts = histograms[step], _decode_counts(text)
        periods[at] = merged([periods[at], counts]) if at in periods else counts
    runs = _series(None, since, histograms.pop("", {}))
    steps = [_series(step, since, periods) for step, periods in histograms.items()]
    steps.sort(key=lambda series: series.overall.count * (series.overall.median_ms or 0), reverse=True)
    deploys = [Deploy(**row) for row in reversed(await session.fetch("flow_deploys", flow, since))]
    return Durations(since=since, runs=runs, steps=steps[:_MOST_STEPS], deploys=deploys)


def _series(step: str | None, since: datetime, periods: dict[datetime, dict[int, int]]) -> Series:
    each = [_percentiles(at, periods[at]) for at in sorted(periods)]
    return Series(step=step, overall=_percentiles(since, merged(periods.values())), periods=each)


def _percentiles(at: datetime, counts: dict[int, int]) -> Percentiles:
    median, p95 = percentiles_ms(counts, 50, 95)
    return Percentiles(at=at, count=sum(counts.values()), median_ms=median, p95_ms=p95)
