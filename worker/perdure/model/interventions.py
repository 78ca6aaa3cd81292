"""What an operator tells a run about one of its steps: try it now, or take this outcome for it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import msgspec

from perdure.model import codec
from perdure.model.answers import encode_message
from perdure.model.entries import Entry, Kind
from perdure.model.errors import InvalidInput, NotFound, Refused, did_you_mean
from perdure.model.objects import is_pydantic
from perdure.model.schemas import Schema, checker, schema_of
from perdure.model.secrets import censor
from perdure.model.text import readable
from perdure.model.typed import Misfit

if TYPE_CHECKING:
    from perdure.model.runs import StepInfo

TOPIC = "operator"
TOO_LATE = "the step had ended by then"
NO_VALUE: Any = msgspec.UNSET  # since None is a value that a step can return


class Intervention(msgspec.Struct, frozen=True, kw_only=True):
    """A message in a run's inbox. `perdure.retry` and `perdure.resolve` write it as JSON."""

    action: Literal["retry", "complete", "fail"]
    key: str  # of the step
    by: str
    run_id: str = ""  # the runs of a chain share an inbox, and may have steps of the same key
    attempt: int = 0  # a retry ends the back-off after this attempt, and no later one
    value: bytes = b""
    message: str = ""  # of the failure

    def encode(self) -> bytes:
        return codec.JSON + msgspec.json.encode(self)

    @staticmethod
    def decode(data: bytes) -> Intervention:
        return msgspec.json.decode(data.removeprefix(codec.JSON), type=Intervention)

    @property
    def refusal(self) -> str:
        """How the line begins that a run logs when it cannot use this outcome."""
        return f'The outcome that {self.by} gave step "{self.key}" was not used'

    def confirm(self, log: Sequence[Entry]) -> None:
        """Raises unless the run, which has read this, logged its outcome. An attempt may have been first."""
        if not any(entry.kind is Kind.STEP and entry.key == self.key and entry.final and entry.ref for entry in log):
            lines = [codec.decode(entry.value)[1] for entry in log if entry.kind is Kind.LINE and not entry.attempt]
            said = [line for line in lines if line.startswith(self.refusal)]
            why = said[-1] if said else f"{self.refusal}, since {TOO_LATE}."
            raise (Refused if why.endswith(f"{TOO_LATE}.") else InvalidInput)(why)


def result_schema(annotation: Any) -> Schema:
    """What a value is checked against when it is given, since the run may not execute again for hours."""
    if isinstance(annotation, type) and is_pydantic(annotation):
        try:
            return annotation.model_json_schema()  # type: ignore[attr-defined, no-any-return]
        except Exception:  # it has a field that JSON Schema cannot describe
            return {}
    return schema_of(annotation)


def unfinished_step(steps: Sequence[StepInfo], wanted: str, run: str) -> StepInfo:
    """The step with this key, or the one unfinished step of this name. `run` is how an error message names the run."""
    named = [step for step in steps if step.key == wanted] or [step for step in steps if step.name == wanted]
    if not named:
        advice = did_you_mean(wanted, {step.name for step in steps})
        raise NotFound(f'{run} has not begun a step "{readable(wanted, 200)}".{advice}')
    unfinished = [step for step in named if step.status not in ("completed", "failed", "cancelled", "skipped")]
    if not unfinished:
        raise Refused(f'Step "{named[-1].key}" is {named[-1].status} already, and an outcome never changes.')
    if len(unfinished) > 1:
        keys = ", ".join(step.key for step in unfinished[:10])
        raise InvalidInput(f'{run} has {len(unfinished)} unfinished steps named "{wanted}". Give the key: {keys}.')
    if unfinished[0].kind != "step":
        raise Refused(f'"{unfinished[0].key}" is a {unfinished[0].kind}, and only a step can be resolved.')
    return unfinished[0]


def resolution(key: str, by: str, value: Any, fail: str | None, schema: Schema) -> Intervention:
    """Raises InvalidInput unless exactly one outcome is given, and a value fits the step's result."""
    if (value is NO_VALUE) == (fail is None):
        raise InvalidInput("Give the step either a value or a message to fail with.")
    if fail is not None:
        if not isinstance(fail, str) or not fail.strip():
            raise InvalidInput("Say why the step failed: the message is empty.")
        return Intervention(action="fail", key=key, by=by, message=readable(censor(fail)))
    data = encode_message(value, "The value")
    try:
        checker(schema)(codec.decode(data))
    except Misfit as error:
        raise InvalidInput(f'The value does not fit the result of step "{key}": {error}.') from None
    return Intervention(action="complete", key=key, by=by, value=data)
