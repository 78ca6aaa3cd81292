"""Durations counted in buckets, so that a percentile of any number of them costs the same.

Each bucket is 9% wider than the one before, so a percentile is within 5% of the exact one. `perdure.ended_durations`
makes the same buckets in SQL, and they are stored, so they never change.
"""

import math
from collections.abc import Mapping

_PER_DOUBLING = 8


def bucket_of(micros: int) -> int:
    return int(math.log2(micros) * _PER_DOUBLING) if micros > 0 else 0


def percentile_ms(counts: Mapping[int, int], share: float) -> float | None:
    """The duration that this share of them do not exceed, as the middle of its bucket."""
    rank = share * sum(counts.values())
    for bucket in sorted(counts):
        if (rank := rank - counts[bucket]) <= 1e-9:
            return float(f"{2 ** ((bucket + 0.5) / _PER_DOUBLING) / 1000:.3g}")
    return None
