"""What flows and steps can ask about their run, and say about it, without waiting."""

from __future__ import annotations

import math
import random as _random
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID, uuid4

from perdure.engine.operation import Operation
from perdure.engine.scope import Scope, current, flow_scope, qualified
from perdure.engine.steps.attempt import Attempt
from perdure.model import units
from perdure.model.effects import Effect, Spend
from perdure.model.entries import Entry, Kind, Phase
from perdure.model.errors import InvalidInput
from perdure.model.secrets import Secret, censor
from perdure.model.text import check_name


class _Clock(Operation):
    kind = Kind.CLOCK

    def begin(self) -> None:
        self.settle(Phase.COMPLETED)

    def deliver(self, entry: Entry, data: bytes) -> None:
        self.result = units.to_datetime(entry.at)
        super().deliver(entry, data)


async def now() -> datetime:
    """Returns the database's time, in UTC. Use it in flow code in place of `datetime.now()`.

    There it is logged, so the flow gets the same time when it is replayed after a crash or a wait.
    """
    place = current.get()
    if isinstance(place, Scope):
        return await _Clock(place, "now").perform()  # type: ignore[no-any-return]
    return units.to_datetime(place.execution.host.now()) if place else datetime.now(UTC)


def _any_scope() -> Scope | None:
    place = current.get()
    return place.scope if isinstance(place, Attempt) else place


def uuid() -> UUID:
    """Returns a new UUID, which is the same when the flow is replayed after a crash or a wait."""
    scope = _any_scope()
    return UUID(scope.execution.derive(scope.key(":uuid"))) if scope else uuid4()


def random() -> float:
    """Returns a number from 0 up to 1, which is the same when the flow is replayed after a crash or a wait."""
    scope = _any_scope()
    return scope.execution.chance(scope.key(":random")) if scope else _random.random()


def secret(name: str) -> Secret:
    """Returns the workspace's stored secret of this name, or else the worker's environment variable.

    Call `.reveal()` on it for the text. From here on, its value is censored in what the run logs.
    """
    return Secret(check_name(name, "A secret's name"))


def tag(*tags: str) -> None:
    """Adds tags to the run, by which `Client.runs(tag=...)` can find it."""
    place = current.get()
    for text in tags:
        name = censor(check_name(text, "A tag"))
        if place:
            place.execution.tag(name)


def spend(amount: float | Decimal) -> None:
    """Adds an amount to what counts toward the flow's `spend_cap`.

    In flow code it is counted once. In a step it is counted for each attempt.
    """
    if not isinstance(amount, int | float | Decimal) or not 0 <= float(amount) < math.inf:
        raise InvalidInput(f"spend needs a number that is not negative, got {amount!r}.")
    place = current.get()
    if isinstance(place, Scope):
        _mark(place, place.key(":spend"), Spend(float(amount)))
    elif place:
        place.execution.record(None, [Spend(float(amount))])


async def patched(name: str) -> bool:
    """Guards a change to a flow's code, so that runs in progress need no new version.

    It is false for a run that passed this line before the change was deployed, and true for all others. Keep both
    branches until the old runs have ended.
    """
    scope = flow_scope("perdure.patched")
    execution, key = scope.execution, qualified(":patched", check_name(name, "A patch's name"))
    if key not in execution.replay.patches and execution.replay.decide_patch(key):
        _mark(scope, key)
    return execution.replay.patches[key]


def _mark(scope: Scope, key: str, *effects: Effect) -> None:
    execution = scope.execution
    if not execution.replay.has_mark(key):
        entry = Entry(Kind.MARK, key, Phase.COMPLETED, execution.run.epoch, execution.host.now())
        execution.record(entry, effects, decisive=not effects)
