"""Where a simulated run begins in the workspace's events. The rules are those of `perdure.carry_events`."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from perdure.model.inbox import EventQuery, EventsTaken

_KINDS_KEPT = 100


@dataclass(frozen=True)
class FirstEvent:
    """The id of the first event that a run sees, which is later for the kinds that its chain has already taken."""

    default: int
    by_kind: Mapping[str, int] = field(default_factory=dict)  # the kind that was waited for last is the last

    def of(self, wait: EventQuery | EventsTaken) -> int:
        return self.by_kind.get(_kind(wait.name, wait.match), self.default)

    def after(self, waited: Sequence[EventsTaken]) -> FirstEvent:
        """For the run that continues one that waited for these."""
        fresh: dict[str, int] = {}
        for wait in waited:
            kind = _kind(wait.name, wait.match)
            fresh[kind] = max(fresh.get(kind, 0), self.of(wait), max(wait.taken, default=-1) + 1)
        kinds = [*(item for item in self.by_kind.items() if item[0] not in fresh), *fresh.items()]
        dropped = max(0, len(kinds) - max(_KINDS_KEPT, len(fresh)))
        return FirstEvent(max([self.default, *(first for _, first in kinds[:dropped])]), dict(kinds[dropped:]))


def _kind(name: str, match: Mapping[str, Any]) -> str:
    return json.dumps([name, match], sort_keys=True)
