"""The crash test: one play of a scenario for each moment at which a worker could die, compared with a whole one."""

from __future__ import annotations

import asyncio
import copy
import inspect
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from perdure.engine.flow import Flow, FlowCall
from perdure.model import claims, codec, failures
from perdure.model.effects import Consume
from perdure.model.entries import Entry, Kind, Phase, name_of
from perdure.model.errors import InvalidInput, RunCancelled, RunFailed
from perdure.model.output import Publish, SaveProgress
from perdure.model.runs import Status
from perdure.testing.errors import NotDurable

if TYPE_CHECKING:
    from perdure.model.effects import Effect
    from perdure.testing.memory_daemon import MemoryDaemon
    from perdure.testing.stored_run import StoredRun

Effects = list[Any] | set[Any] | dict[Any, Any]

_SHOWN = 5
_OUTPUTS = 3  # of a step's items, and of its saved values, only so many are moments to crash at
# Links and the ids of children are new in each play, and so are objects' addresses.
_INCIDENTAL = re.compile(r"(?<=/wait/)[a-z2-7]{32}|(?<= at 0x)[0-9a-f]+")
_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")

_DETERMINISM = (
    "Flow code must do the same on every replay. Use perdure.now, perdure.random and perdure.uuid, "
    "sort what comes from a set, and read files, globals and the network in a step."
)
_IDEMPOTENCE = (
    "A step that was in flight runs again after a crash. Pass perdure.context().idempotency_key to "
    "what it calls, or make it a @transaction."
)


class Play:
    """One play, with a crash at its `crash_at`th moment. As a context manager, it keeps what the scenario raises."""

    def __init__(self, daemon: MemoryDaemon, effects: Effects, crash_at: int | None = None) -> None:
        self.daemon = daemon
        self.value: Any = None
        self.error: BaseException | None = None
        self.moments = 0
        self.crash = ""  # when it came, in words
        self._outputs: Counter[tuple[StoredRun, str]] = Counter()
        self._effects = effects
        self._crash_at = crash_at
        daemon.crash_plan = self._plan

    def _plan(
        self, run: StoredRun, what: Entry | claims.Ending | None, effects: Sequence[Effect], committed: bool
    ) -> bool:
        if (moment := _moment(what, effects, committed)) is None:
            return False
        if what is None and isinstance(effects[0], Publish | SaveProgress):
            self._outputs[run, moment] += 1
            if self._outputs[run, moment] > _OUTPUTS:
                return False
        self.moments += 1
        if self.moments == self._crash_at:
            self.crash = f"a crash of {run.flow.name} {moment}"
        return self.moments == self._crash_at

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        runs = list(self.daemon.store.runs.values())
        self.divergence = next((run.reason for run in runs if run.diverged), None)
        self.daemon.close()
        self._ids = {run.id for run in runs} | {run_id for run_id, _, _ in self.daemon.attempts}
        items = self._effects.items() if isinstance(self._effects, dict) else self._effects
        self.effects = Counter(map(self._show, items))
        self.rerun = sorted({key for (_, key, _), times in self.daemon.attempts.items() if times > 1})
        self.outcomes = sorted(self._show_outcome(run) for run in runs if run.parent is None)
        self.error = error
        self.returned = self._show(self.value)
        # pytest's own failures are not Exceptions.
        return not isinstance(error, KeyboardInterrupt | SystemExit | GeneratorExit | asyncio.CancelledError)

    def _show(self, value: object) -> str:
        text = _INCIDENTAL.sub("…", repr(value))
        return _UUID.sub(lambda found: "<run id>" if found[0] in self._ids else found[0], text)

    def _show_outcome(self, run: StoredRun) -> str:
        if run.outcome is None or run.status is Status.CANCELLED:
            return f"{run.flow.name} is {run.status}"
        if run.status is Status.FAILED:
            return f"{run.flow.name} failed with {self._show(failures.decode_error(run.outcome.value).message)}"
        return f"{run.flow.name} returned {self._show(codec.decode(self.daemon.store.get_value(run.outcome.value)))}"


def _moment(what: Entry | claims.Ending | None, effects: Sequence[Effect], committed: bool) -> str | None:
    """Describes a moment to crash at, or None if a crash there is the same as one just before or after."""
    when = "after" if committed else "just before"
    if what is None and committed and effects and isinstance(effect := effects[0], Publish | SaveProgress):
        if isinstance(effect, SaveProgress):
            return f'after step "{effect.step}" saved its progress'
        return f'after step "{effect.step}" streamed an item' if effect.step else "after it streamed an item"
    if what is None:
        return f"{when} it took in a signal" if any(isinstance(effect, Consume) for effect in effects) else None
    if not isinstance(what, Entry):
        return f"{when} it ended" if isinstance(what, claims.FINAL_ENDINGS) else None
    if not what.ordered or what.phase is Phase.STARTED:
        return None
    if what.kind is not Kind.STEP:
        return f'{when} "{what.key}" {"ended" if what.final else "began"}'
    return f'after step "{what.key}"' if committed else f'with step "{what.key}" in flight'


class CrashTest:
    def __init__(self, daemon: MemoryDaemon, scenario: object, effects: Effects | None, *, is_async: bool) -> None:
        if not isinstance(scenario, FlowCall) and (isinstance(scenario, Flow) or not callable(scenario)):
            raise InvalidInput(f"crash_test takes a call of a @flow, or a function of a simulator; got {scenario!r}.")
        if inspect.iscoroutinefunction(scenario) and not is_async:
            raise InvalidInput("An async scenario needs an async test. Make both async, or neither.")
        if not isinstance(effects, list | set | dict | None):
            raise InvalidInput(f"effects must be a list, a set or a dict, got {effects!r}.")
        self._daemon = daemon
        self._effects: Effects = [] if effects is None else effects
        self._before = copy.deepcopy(self._effects)
        self._plays: list[Play] = []

    def plays(self) -> Iterator[Play]:
        yield (whole := self._next_play())
        self._after = copy.copy(self._effects)
        if whole.divergence or whole.error:
            return
        yield (again := self._next_play())
        if _unsteadiness(whole, again) is None:
            yield from (self._next_play(moment) for moment in range(1, whole.moments + 1))

    def _next_play(self, crash_at: int | None = None) -> Play:
        self._set_effects(copy.deepcopy(self._before))
        self._plays.append(Play(self._daemon.afresh(), self._effects, crash_at))
        return self._plays[-1]

    def _set_effects(self, contents: Any) -> None:
        self._effects.clear()
        if isinstance(self._effects, list):
            self._effects.extend(contents)
        else:
            self._effects.update(contents)

    def conclude(self) -> Any:
        """Leaves the effects as the whole play did, and returns what it returned."""
        __tracebackhide__ = True
        self._set_effects(self._after)
        whole, *others = self._plays
        if whole.divergence:
            raise NotDurable(_diverged(whole, "waking from a wait"))
        if whole.error:
            raise whole.error
        if unsteady := _unsteadiness(whole, others[0]):
            raise NotDurable(unsteady) from others[0].error
        if problems := _problems(whole, others[1:]):
            more = [f"And {len(problems) - _SHOWN} more."] * (len(problems) > _SHOWN)
            cause = next((play.error for play in others if play.error and not play.divergence), None)
            raise NotDurable("\n\n".join([*problems[:_SHOWN], *more])) from cause
        return whole.value


def _diverged(play: Play, occasion: str) -> str:
    assert play.divergence
    return (
        f"The flow is not deterministic. On {occasion}: {play.divergence.partition(' Nothing was')[0]}\n{_DETERMINISM}"
    )


def _unsteadiness(whole: Play, again: Play) -> str | None:
    if again.divergence:
        return _diverged(again, "waking from a wait")
    difference = _difference(whole, again)
    if difference is None and whole.effects != again.effects:
        difference = (
            f"the effects were {_listed(again.effects - whole.effects)}, not {_listed(whole.effects - again.effects)}"
        )
    return difference and (
        f"The scenario differs from one play to the next, with no crash: {difference}.\n{_DETERMINISM} "
        "Replace a step whose result varies, and make what a stand-in remembers anew in the scenario."
    )


def _difference(whole: Play, play: Play) -> str | None:
    if play.error and not isinstance(play.error, RunFailed | RunCancelled):
        return f"the scenario raised {type(play.error).__name__}: {play.error}".removesuffix(": ")
    if play.outcomes != whole.outcomes:
        return f"{'; '.join(play.outcomes)}, where at first {'; '.join(whole.outcomes)}"
    if play.error:
        return f"the scenario raised {play.error!r}"
    if play.returned != whole.returned and play.value != whole.value:
        return f"the scenario returned {play.returned}, where at first it returned {whole.returned}"
    return None


def _problems(whole: Play, crashed: list[Play]) -> list[str]:
    """One for each cause, as told by the first crash that showed it."""
    found: dict[object, str] = {}
    # What a crash repeats without running any step again is the flow code's doing.
    of_flow_code = {effect for play in crashed if not play.rerun for effect in play.effects - whole.effects}
    for play in sorted(crashed, key=lambda play: len(play.rerun)):
        extra, lost = play.effects - whole.effects, whole.effects - play.effects
        of_steps = Counter({effect: times for effect, times in extra.items() if effect not in of_flow_code})
        rerun = " and ".join(f'"{key}"' for key in play.rerun)
        if play.divergence:
            found.setdefault("diverged", _diverged(play, f"the replay after {play.crash}"))
        elif of_steps:
            found.setdefault(
                ("step", *sorted(map(name_of, play.rerun))),
                f"Step {rerun} is not idempotent. After {play.crash}, it repeated: {_listed(of_steps)}.\n"
                f"{_IDEMPOTENCE}",
            )
        elif extra:
            found.setdefault(
                "flow code",
                f"Flow code has a side effect. After {play.crash}, the replay repeated: {_listed(extra)}.\n"
                "Flow code runs again on every replay. Move the effect into a @step.",
            )
        elif difference := _difference(whole, play) or (f"it left out {_listed(lost)}" if lost else None):
            advice = f"Step {rerun} ran twice. {_IDEMPOTENCE}" if rerun else _DETERMINISM
            found.setdefault(("outcome", bool(rerun)), f"After {play.crash}, {difference}.\n{advice}")
    return list(found.values())


def _listed(effects: Counter[str]) -> str:
    return ", ".join(list(effects)[:_SHOWN]) + ", …" * (len(effects) > _SHOWN) or "nothing"
