"""A flow's limits in the simulator: its safety breaker, and the queue with its concurrency and rate limits."""

from __future__ import annotations

import heapq
import itertools
from collections import defaultdict, deque
from collections.abc import Collection
from dataclasses import dataclass, field
from decimal import Decimal
from typing import TYPE_CHECKING

from perdure.model import units
from perdure.model.errors import Refused

if TYPE_CHECKING:
    from perdure.model.flows import FlowSpec
    from perdure.model.units import Micros
    from perdure.testing.clock import Clock
    from perdure.testing.stored_run import StoredRun

MINUTE: Micros = 60_000_000


@dataclass
class _Window:
    since: Micros
    total: Decimal = Decimal(0)

    def add(self, amount: Decimal, now: Micros, length: Micros) -> Decimal:
        if self.since < now - length:
            self.since, self.total = now, Decimal(0)
        self.total += amount
        return self.total


@dataclass
class _Breaker:
    spend: _Window
    starts: dict[str | None, _Window] = field(default_factory=dict)  # by chain; under None, of children
    reason: str | None = None


class Breakers:
    """As `perdure.meter`, `perdure.meter_chain`, `perdure.trip` and `perdure.safety_pause`."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._by_flow: defaultdict[str, _Breaker] = defaultdict(lambda: _Breaker(_Window(clock.now)))

    def count_start(self, flow: FlowSpec, chain: str | None) -> None:
        """Of a run that descends from a run of the same flow."""
        starts = self._by_flow[flow.name].starts
        window, limit = starts.setdefault(chain, _Window(self._clock.now)), flow.max_runs_per_minute
        if limit is not None and window.add(Decimal(1), self._clock.now, MINUTE) > limit:
            self.trip(flow.name, f"it or its triggers started it more than {limit} times in a minute")
            del starts[chain]

    def count_spend(self, flow: FlowSpec, amount: float) -> None:
        if flow.spend_cap is None or flow.spend_period is None:
            return
        window, cap = self._by_flow[flow.name].spend, Decimal(str(flow.spend_cap))
        spent = window.add(Decimal(str(amount)), self._clock.now, units.micros(flow.spend_period))
        if amount and spent >= cap:
            self.trip(flow.name, f"it has spent {spent.normalize():f} of its cap of {cap.normalize():f}")

    def trip(self, flow: str, reason: str) -> None:
        self._by_flow[flow].reason = self._by_flow[flow].reason or reason

    def safety_pause(self, flow: str) -> str | None:
        reason = self._by_flow[flow].reason if flow in self._by_flow else None
        return reason and f"Flow {flow} is Paused (safety): {reason}. Clear it with: perdure clear {flow}"

    def refuse_if_tripped(self, flow: str) -> None:
        if message := self.safety_pause(flow):
            raise Refused(message)

    def reset(self, flow: str) -> None:
        if not self.safety_pause(flow):
            raise Refused(f"Flow {flow} is not paused by its safety breaker.")
        # As in Postgres, each chain keeps its own count.
        starts = self._by_flow.pop(flow).starts
        self._by_flow[flow].starts = {chain: window for chain, window in starts.items() if chain}


_Place = tuple[int, int, "StoredRun"]  # sorts by priority, and then by arrival
_Gate = tuple[str, str, str]  # the kind of limit, the flow, and the key within it


class Queue:
    """The runs that are ready. As in `perdure.admit`, those that one limit holds back wait behind one gate."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._arrivals = itertools.count()
        self._places: dict[StoredRun, _Place] = {}  # a place in a heap is void unless it is also here
        self._heaps: defaultdict[_Gate | None, list[_Place]] = defaultdict(list)  # under None, those not held back
        self._open: set[_Gate | None] = set()  # the gates that may let a run through
        self._admissions: defaultdict[str, deque[Micros]] = defaultdict(deque)  # when each stops counting, by flow
        self._timed: set[_Gate] = set()  # the gates that a timer will open

    def add(self, run: StoredRun) -> None:
        self._places[run] = place = (-run.priority, next(self._arrivals), run)
        heapq.heappush(self._heaps[None], place)
        self._open.add(None)

    def remove(self, run: StoredRun) -> None:
        self._places.pop(run, None)

    def free_permit(self, run: StoredRun) -> None:
        """The run is about to stop executing."""
        self._open.add(("concurrency", run.flow.name, run.part.limit_key))

    def take(self, executing: Collection[StoredRun]) -> StoredRun | None:
        """The next run that its limits let in."""
        while self._drop_empty_gates():
            gate = min(self._open, key=lambda gate: self._heaps[gate][0])
            _, _, run = place = heapq.heappop(self._heaps[gate])
            if closed := self._closed_gate(run, executing):
                run.held_back_by = closed[0]
                heapq.heappush(self._heaps[closed], place)
                self._open.discard(closed)
                continue
            del self._places[run]
            run.held_back_by, flow = None, run.flow.spec
            if flow.rate_period and not run.epoch:
                self._admissions[flow.name].append(self._clock.now + units.micros(flow.rate_period))
            return run
        return None

    def _drop_empty_gates(self) -> bool:
        """Returns whether any open gate is left."""
        for gate in list(self._open):
            heap = self._heaps[gate]
            while heap and self._places.get(heap[0][2]) is not heap[0]:
                heapq.heappop(heap)
            if not heap:
                self._open.remove(gate)
        return bool(self._open)

    def _closed_gate(self, run: StoredRun, executing: Collection[StoredRun]) -> _Gate | None:
        flow, key = run.flow.spec, run.part.limit_key
        if flow.rate_count and not run.epoch:
            admissions = self._admissions[flow.name]
            while admissions and admissions[0] <= self._clock.now:
                admissions.popleft()
            if len(admissions) >= flow.rate_count:
                return self._open_at(("rate", flow.name, ""), admissions[0])
        if flow.concurrency:
            rivals = sum(other.flow.name == flow.name and other.part.limit_key == key for other in executing)
            if rivals >= flow.concurrency:
                return "concurrency", flow.name, key
        return None

    def _open_at(self, gate: _Gate, due: Micros) -> _Gate:
        def open_gate() -> None:
            self._timed.remove(gate)
            self._open.add(gate)

        if gate not in self._timed:
            self._timed.add(gate)
            self._clock.call_at(due, open_gate)
        return gate
