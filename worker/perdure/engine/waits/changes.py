"""A flow's changes to its own state."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from functools import partial
from types import CodeType
from typing import Any, TypeVar, get_origin

from perdure.engine.scope import Scope, flow_scope
from perdure.engine.signature import Signature
from perdure.engine.waits.handlers import parts_of
from perdure.engine.waits.state import StateWait
from perdure.model import failures
from perdure.model.effects import SaveState
from perdure.model.entries import Entry, Phase
from perdure.model.errors import InvalidInput
from perdure.model.fingerprint import fingerprint, identify
from perdure.model.redone_changes import CHANGED, REPLACED, undo_mark

R = TypeVar("R")


class Change(StateWait):
    """A wait that is due at once, so that it comes after all the signals sent before it.

    The new state commits with its entry. A replay is given the logged result, and does not call the function.
    """

    compares_input = False

    def __init__(self, scope: Scope, function: Callable[[Any], Any]) -> None:
        super().__init__(scope, "change", None, 0)
        self._function = function
        self._signature = Signature(function, "the function given to perdure.change")
        self._replaced = False  # whether the function returned a state

    def describe(self) -> str:
        return "its turn to change its state"

    def expire(self) -> None:
        self.fingerprint = _identity(self._function)
        if made := self._keeper.inherited_changes.get((self.key, self.fingerprint)):
            self.ref = made.ref
            return self.settle(Phase.COMPLETED, made.value)
        before = self._keeper.save()
        try:
            result, after = self._keeper.change(self._call)
        except Exception as error:
            return self.fail(error, failures.describe(error, self.key))
        execution = self.execution
        execution.record(undo_mark(self.key, execution.run.epoch, execution.host.now(), before, after))
        self.settle(Phase.COMPLETED, result, [SaveState(after)])
        return self._keeper.tell_watchers()

    def _call(self, state: Any) -> tuple[Any, bytes]:
        flow, parts = self.execution.flow, parts_of(state)
        plain = deepcopy(state) if isinstance(state, dict | list | set) else None
        returned = self._function(state)
        if inspect.iscoroutine(returned):
            returned.close()
            raise InvalidInput(_NO_AWAITING)
        assert flow.state
        if isinstance(returned, get_origin(flow.state) or flow.state) and id(returned) not in parts | parts_of(state):
            if plain is not None and state not in (plain, returned):
                raise InvalidInput(_AMBIGUOUS.format(type(state).__name__))
            self.ref = REPLACED
            return returned, flow.encode_state(returned)
        self.ref = CHANGED
        return state, self._signature.store_result(returned, must_keep_class=False)[0]

    def deliver(self, entry: Entry, data: bytes) -> None:
        self._replaced = entry.ref == REPLACED
        super().deliver(entry, data)

    def decode(self, data: bytes) -> Any:
        return super().decode(data) if self._replaced else self._signature.decode_result(data)


_NO_AWAITING = (
    "perdure.change takes a plain function of the state, such as lambda cart: cart.items.clear(), which cannot await "
    "or call a step. Await the step first, and use its result in the function."
)

_AMBIGUOUS = (
    "The function given to perdure.change changed the state in place and also returned another {0}, which could be "
    "a result or the new state. Return a result in a tuple, or return the new state and leave the old one as it is."
)


def _identity(function: Callable[..., Any]) -> bytes:
    """Tells functions apart by their code and by the values that they hold, as far as those can be encoded."""
    held: list[Any] = []
    if isinstance(function, partial):
        held += [*function.args, function.keywords]
        function = function.func
    if code := getattr(function, "__code__", None):
        held += [code.co_code, code.co_names, *(each for each in code.co_consts if not isinstance(each, CodeType))]
        held += function.__defaults__ or ()
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                held.append(cell.cell_contents)
    parts = []
    for value in held:
        with suppress(Exception):
            parts.append(identify(value, "A value")[0])
    return fingerprint(b"".join(parts))


async def change(function: Callable[[Any], R], /) -> R:
    """Calls `function(state)` once, after every signal sent so far, and stores the state. Returns what it returned.

    Like a handler, it changes the state in place or returns a new one. If it raises, the state stays as it was.
    """
    scope = flow_scope("perdure.change")
    if not callable(function) or inspect.iscoroutinefunction(function):
        raise InvalidInput(_NO_AWAITING)
    result: R = await Change(scope, function).perform()
    return result
