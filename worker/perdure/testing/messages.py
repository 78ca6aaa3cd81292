"""Keys, answers and the messages that flows send, in memory. The rules are those of the SQL functions."""

from __future__ import annotations

import itertools
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

from perdure.model import effects
from perdure.model.inbox import signal_topic


@dataclass
class Keyed:
    """A row of `perdure.message_keys`."""

    part: str  # the id of the run in its chain that it came to, or that took it
    ask: str | None
    answer: bytes | None = None


class Messages:
    """`store` is the MemoryStore that holds this, and each `run` is one of its StoredRuns."""

    def __init__(self, store: Any) -> None:
        self._store = store
        self._keys: defaultdict[str, dict[tuple[str, str], Keyed]] = defaultdict(dict)  # by run, then topic and key
        self._emitted: set[str] = set()
        self._numbers = itertools.count(1)

    def new_key(self) -> str:
        """For an ask that was given none. It is the same in each play of a crash test."""
        return f"simulated-ask-{next(self._numbers)}"

    def post(self, run: Any, name: str, payload: bytes, key: str | None = None, *, ask: bool = False) -> bool:
        """False if the run has ended. A repeat of a key is dropped, and is true even then."""
        if run.leader and (not run.status.finished or run.status == "completed"):
            return self.post(run.leader, name, payload, key, ask=ask)
        topic = signal_topic(name)
        if (topic, key) in self._keys[run.id]:
            return True
        if run.status.finished:
            return False
        if key is not None:
            self._keys[run.id][topic, key] = Keyed(run.part.id, "sent" if ask else None)
        self._store.post(run, topic, payload, ask=key if ask else "")
        return True

    def apply(self, run: Any, effect: effects.Answer | effects.SendSignal | effects.Emit) -> None:
        match effect:
            case effects.Answer():
                keyed = self._keys[run.id].get((effect.topic, effect.key))
                if keyed and keyed.answer is None:
                    keyed.part, keyed.ask, keyed.answer = run.part.id, effect.outcome, effect.value
            case effects.SendSignal():
                self._store.post(run, effect.receipt, self._send(effect).encode())
            case effects.Emit() if effect.key not in self._emitted:
                self._emitted.add(effect.key)
                self._store.emit(effect.name, effect.payload)

    def _send(self, signal: effects.SendSignal) -> str:
        if (target := self._store.find(signal.to)) is None:
            return "missing"
        return "sent" if self.post(target, signal.name, signal.payload, signal.key) else str(target.status)

    def outcome(self, run: Any, name: str, key: str) -> tuple[str, bytes | None] | None:
        """As `perdure.answers` gives it, or None while the ask is open."""
        while run.leader:
            run = run.leader
        keyed = self._keys[run.id][signal_topic(name), key]
        if keyed.ask is None or keyed.answer is not None:
            return keyed.ask or "signal", keyed.answer
        if keyed.ask == "taken" and keyed.part != run.part.id:
            return "continued", None
        return (str(run.status), None) if run.status.finished else None

    def pass_on(self, old: Any, new: Any) -> None:
        """Gives a replay the keys of the run that it replays, as `perdure.pass_signals` does."""
        self._keys[new.id] = {
            name: replace(keyed, part=new.part.id)
            for name, keyed in self._keys[old.id].items()
            if keyed.ask != "sent" and (keyed.ask != "taken" or keyed.part == old.part.id)
        }
