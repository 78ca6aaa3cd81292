"""What in a log followed from what, read from the scopes of keys and from `Entry.seen`.

A position is an index into the outcomes. An operation was asked for after the flow got the outcome at
position `p` if its `seen` is more than `p`.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

from perdure.model.entries import Entry, Kind, Phase


def scope_of(key: str) -> str:
    return key[: key.rfind("/") + 1]


def outwards(key: str) -> Iterator[str]:
    """The key's scope, its parent's and so on, down to the root's, which is empty."""
    while key := scope_of(key):
        yield key
        key = key[:-1]
    yield ""


def _is_loop_timer(entry: Entry) -> bool:
    return entry.kind is Kind.WAIT and entry.name == "timer"


class Causes:
    def __init__(self, ordered: list[Entry]) -> None:
        firsts: dict[str, Entry] = {}
        for entry in ordered:
            firsts.setdefault(entry.key, entry)
        self.keys = firsts.keys()
        self.operations = sorted(firsts.values(), key=lambda entry: entry.seen)  # as they were asked for
        self.outcomes = [entry for entry in ordered if entry.final]
        self._asking = {scope_of(key) for key in self.keys}
        self._begun: dict[str, int] = {}  # when a scope, or one inside it, first asked for something
        for entry in self.operations:
            for scope in outwards(entry.key):
                self._begun.setdefault(scope, entry.seen)
        self._timeouts = dict(self._find_timeouts())

        self._redone: set[str] = set()
        self._spoiled: dict[str, int] = {}  # a scope, and the first position in it that is redone
        self._offspring: set[str] = set()  # scopes that only began because of something that is redone

    def _find_timeouts(self) -> Iterator[tuple[int, int]]:
        """The positions of operations that an asyncio timeout cancelled, each with that of its timer."""
        cause = 0
        for position, entry in enumerate(self.outcomes):
            if entry.phase is not Phase.CANCELLED:
                cause = position
                continue
            timer = self.outcomes[cause]
            if entry.seen <= cause < position and _is_loop_timer(timer) and entry.key.startswith(scope_of(timer.key)):
                yield position, cause

    def _is_each(self, scope: str) -> bool:
        """Whether the scope only holds a loop's items. A task's and an item's end in a number."""
        return bool(scope) and scope not in self._asking and not scope[:-1].rpartition("/")[2].isdigit()

    def called(self, name: str) -> list[str]:
        """The keys that a replay from this name starts with: that of the first operation with the name."""
        return next(([entry.key] for entry in self.operations if entry.name == name), [])

    def position_of(self, key: str | None) -> int:
        """The position of the key's outcome or, if it has none, of what the run's end cut short."""
        position = next((position for position, entry in enumerate(self.outcomes) if entry.key == key), None)
        return self._first_cut_short() if position is None else position

    def first_unanswered_failure(self) -> int:
        """The position of the first failure that the flow did not react to.

        Another branch's failure may have ended the run while this one was still propagating, and would have ended it
        next.
        """
        asked_at = {entry.seen for entry in self.operations}
        last_asked = {self._asker(entry): entry.seen for entry in self.operations}
        for position, entry in enumerate(self.outcomes):
            if entry.phase is Phase.FAILED and entry.kind is not Kind.WAIT and position + 1 not in asked_at:
                askers = (scope for scope in outwards(entry.key) if not self._is_each(scope))
                if all(last_asked.get(scope, 0) <= position for scope in askers):
                    return position
        return len(self.outcomes)

    def start_of(self, target: int) -> int:
        """Where doing that outcome again begins: at the timer, if a timeout cancelled it."""
        return self._timeouts.get(target, target)

    def cut_at(self, target: int, also: Collection[str] = ()) -> int:
        """Traces what follows from doing that outcome again, and those of `also`. Returns how many stay in order."""
        cut = self.start_of(target)
        timers = set(self._timeouts.values())
        for position, entry in enumerate(self.outcomes[cut:], cut):
            if self.follows(entry):
                self._offspring.update(s for s in outwards(entry.key) if self._begun[s] >= entry.seen)
            elif entry.phase is Phase.CANCELLED:
                # Its clean-up is done again. Its parent, which may have run a race, goes on as it did.
                if not _is_loop_timer(entry):
                    self._spoiled.setdefault(scope_of(entry.key), position)
                continue
            elif entry.phase is Phase.COMPLETED and not (position == cut or position in timers or entry.key in also):
                continue
            self._redone.add(entry.key)
            for scope in outwards(entry.key):
                self._spoiled.setdefault(scope, position)
        return cut

    def consequences(self, cut: int, failed_key: str | None) -> tuple[str | None, list[str]]:
        """The failure that a replay cut there tries again, and the completed work that ran because of it.

        Call it in place of `cut_at`, not after it.
        """
        failed = [position for position, entry in enumerate(self.outcomes) if entry.phase is Phase.FAILED]
        timed_out = [position for position, timer in self._timeouts.items() if timer == cut]
        at_cut = [cut] if cut < len(self.outcomes) and self.outcomes[cut].phase is not Phase.COMPLETED else []
        fatal = [position for position in failed if self.outcomes[position].key == failed_key]
        candidates = (*timed_out, *at_cut, *fatal, *failed, *self._timeouts)  # the most likely to be meant go first
        start = next((position for position in candidates if position >= cut), None)
        if start is None:
            return None, []
        self.cut_at(start)
        done = (entry for entry in self.outcomes[start:] if entry.phase is Phase.COMPLETED and not self.stands(entry))
        return self.outcomes[start].key, [entry.key for entry in done if entry.kind in (Kind.STEP, Kind.CHILD)]

    def _first_cut_short(self) -> int:
        """The first cancellation after which the flow only cleaned up. A race's loser is followed by more."""
        cancelled = {
            position: scope_of(entry.key)
            for position, entry in enumerate(self.outcomes)
            if entry.phase is Phase.CANCELLED and not _is_loop_timer(entry)
        }
        unwinding = {scope for position, scope in cancelled.items() if position not in self._timeouts} - {""}
        went_on = max((e.seen for e in self.operations if unwinding.isdisjoint(outwards(e.key))), default=0)
        return next((position for position in cancelled if position >= went_on), len(self.outcomes))

    def _asker(self, entry: Entry) -> str:
        """The scope that asked for an operation. A new task's first one counts as asked for by what made the task."""
        return next((s for s in outwards(entry.key) if self._begun.get(s, math.inf) < entry.seen), "")

    def follows(self, entry: Entry) -> bool:
        """Whether the flow may have asked for it because of an outcome that is redone."""
        asker = self._asker(entry)
        if self._is_each(asker):
            return asker in self._offspring  # a loop's item depends on earlier items only for its time to start
        if self._spoiled.get(asker, math.inf) < entry.seen:
            return True
        return 0 < entry.seen <= len(self.outcomes) and self.outcomes[entry.seen - 1].key in self._redone

    def stands(self, outcome: Entry) -> bool:
        """Whether an outcome after the cut is completed work that need not be done again."""
        return outcome.phase is Phase.COMPLETED and outcome.key not in self._redone

    def touches(self, scope: str) -> bool:
        return scope in self._spoiled
