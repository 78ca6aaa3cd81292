"""Durations counted in buckets, so that a percentile of any number of them costs the same.

Each bucket is 9% wider than the one before, so a percentile is within 5% of the exact one. `perdure.ended_durations`
makes the same buckets in SQL, and they are stored, so they never change.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import accumulate

_PER_DOUBLING = 8


def bucket_of(micros: int) -> int:
    return int(math.log2(micros) * _PER_DOUBLING) if micros > 0 else 0


def merged(histograms: Iterable[Mapping[int, int]]) -> dict[int, int]:
    total: dict[int, int] = {}
    for counts in histograms:
        for bucket, count in counts.items():
            total[bucket] = total.get(bucket, 0) + count
    return total


def percentiles_ms(counts: Mapping[int, int], *percents: int) -> list[float | None]:
    """For each percentage, the duration that so many of them do not exceed."""
    buckets = sorted(counts)
    below = list(accumulate(map(counts.__getitem__, buckets)))
    return [_middle_ms(buckets[bisect_left(below, part * below[-1] / 100)]) if below else None for part in percents]


@cache
def _middle_ms(bucket: int) -> float:
    return float(f"{2 ** ((bucket + 0.5) / _PER_DOUBLING) / 1000:.3g}")
