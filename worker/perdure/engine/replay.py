"""The log as a claim replays it, and the messages for a flow that no longer follows it."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from perdure.model import codec, secrets
from perdure.model.entries import LINE, OVERRIDE, STEP, Entry, Kind, Phase, from_reusable
from perdure.model.jsonio import preview, to_json
from perdure.model.replay.undone import AFRESH, Span, span_in
from perdure.model.text import readable

if TYPE_CHECKING:
    from perdure.engine.operation import Operation
    from perdure.model.effects import Effect

# Reads a log from its start, in pieces. It can be called again.
LongLog = Callable[[], AsyncIterator[list[Entry]]]

_NOUNS = {Kind.STEP: "step", Kind.WAIT: "wait", Kind.CHILD: "child", Kind.CLOCK: "call"}


class Divergence(Exception):
    """The flow did not do what its log says it did."""

    def __init__(self, stored: str, code: str) -> None:
        super().__init__(
            readable(
                f"Replay diverged: {stored}, but the code {code}. "
                "Nothing was repeated. Roll back or fix the code, and the run goes on."
            )
        )


class Replay:
    """The entries that the flow has yet to be given, in order, and those that it looks up by key.

    A long log is read twice. The flow may ask about any part of it at any time, as in whether it has a patch's mark or
    which id a child was given. So the first reading keeps just those answers, and proves the whole log intact before
    any of the flow's code runs. The second fills `remaining` with one piece at a time. Flow code runs only while
    `remaining` has an entry or `has_more` is false, so an empty `remaining` still tells it that the log has ended.
    """

    def __init__(self, log: list[Entry] | LongLog) -> None:
        self.remaining: deque[Entry] = deque()
        self.reusables: dict[str, Entry] = {}
        self._child_links: dict[str, Entry] = {}  # see model/replay/children.py
        self.groups: dict[str, Entry] = {}  # the last entry of each group, by its key
        self.overrides: list[tuple[str, dict[str, Any]]] = []
        # By the key of a group that an override changed, so that its work counts as new.
        self.salts: dict[str, str] = {}
        self.afresh: list[Span] = []  # the blocks that an earlier run undid, whose work counts as new too
        self.patches: dict[str, bool] = {}
        self.replayed = 0  # steps answered from the log
        # What is to be written once the log is consumed: a replay that diverges must leave nothing behind.
        self.held_back: list[tuple[Entry | None, Sequence[Effect]]] = []
        self._outcomes: set[str] = set()
        self._marks: set[str] = set()
        self._references: dict[str, str] = {}
        self._pieces: AsyncIterator[list[Entry]] | None = None
        if isinstance(log, list):
            self._index(log)
            self._queue(log)
        else:
            self._pieces = self._read_twice(log)
        self.has_more = self._pieces is not None

    async def _read_twice(self, read: LongLog) -> AsyncIterator[list[Entry]]:
        async for piece in read():
            self._index(piece)
        async for piece in read():
            yield piece

    async def read_on(self) -> None:
        """Takes the next piece of a long log. Raises Unavailable or Damaged."""
        assert self._pieces
        piece = await anext(self._pieces, None)
        self.has_more = piece is not None
        self._queue(piece or [])

    def _queue(self, entries: list[Entry]) -> None:
        self.remaining.extend([entry for entry in entries if entry.ordered])
        self._outcomes = {entry.key for entry in self.remaining if entry.final}

    def _index(self, entries: list[Entry]) -> None:
        for entry in entries:
            if entry.kind >= LINE:
                self._keep_by_key(entry)
            if entry.ref:
                self._references[entry.key] = entry.ref
            for name in entry.secrets:
                secrets.learn(name)  # so that the secret is censored from the start of the claim

    def _keep_by_key(self, entry: Entry) -> None:
        if entry.kind is LINE and entry.attempt:
            return  # a step's line, which nothing looks up
        self._marks.add(entry.key)
        if entry.kind is Kind.GROUP:
            self.groups[entry.key] = replace(entry, input=b"", value=b"")  # those are only for readers
        elif reusable := from_reusable(entry):
            (self.reusables if reusable.final else self._child_links)[reusable.key] = reusable
        elif entry.kind is Kind.MARK and entry.key.startswith(OVERRIDE):
            self.overrides.append((entry.key.removeprefix(OVERRIDE), codec.decode(entry.value, reveal=True)))
        elif entry.kind is Kind.MARK and entry.key.startswith(AFRESH):
            self.afresh.append(span_in(entry))

    def advance(self) -> None:
        """The flow has been given the next entry."""
        entry = self.remaining.popleft()
        self.replayed += entry.kind is STEP and entry.final

    def hold_back(self, entry: Entry | None, effects: Sequence[Effect]) -> None:
        self.held_back.append((entry, effects))

    def add_salt(self, key: str, salt: str) -> None:
        self.salts[key] = salt

    def decide_patch(self, key: str) -> bool:
        """Decides what `patched` answers.

        If the log goes on from here without the patch's mark, code without the change wrote it, and the answer is
        False.
        """
        self.patches[key] = key in self._marks or not self.remaining
        return self.patches[key]

    def has_outcome(self, key: str) -> bool:
        """True if the log is known to answer it. Of a long log only the present piece is known."""
        return key in self._outcomes

    def has_mark(self, key: str) -> bool:
        return key in self._marks

    def reference(self, key: str) -> str | None:
        """The link or child id that an earlier claim chose for this key."""
        return self._references.get(key)

    def reusable(self, operation: Operation) -> Entry | None:
        """In a run that `Run.replay` made: the original run's outcome for the same key and input, if it has one."""
        reusable = self.reusables.pop(operation.key, None)
        if reusable and not operation.noted and reusable.kind is operation.kind and operation.has_input_of(reusable):
            return replace(reusable, seen=operation.seen)
        return None

    def child_to_resume(self, operation: Operation) -> str | None:
        """In a run that `Run.replay` made: the original run's child for the same key and input, if it stopped short."""
        link = self._child_links.get(operation.key)
        return link.ref if link and operation.has_input_of(link) else None

    def seed_key(self, operation: Operation) -> str:
        """What a child's seed derives from. It is salted if the old child undid a saga, and this one starts over."""
        link = self._child_links.get(operation.key)
        salt = codec.decode(link.value) if link and link.value and not operation.has_input_of(link) else ""
        return f"{operation.key}/:seed{salt}"

    def take_child_link(self, key: str) -> Entry | None:
        return self._child_links.pop(key, None)


def check(entry: Entry, operation: Operation) -> None:
    """Raises Divergence unless `entry` may be handed to the operation that has its key."""
    if operation.kind is not entry.kind:
        raise Divergence(logged(entry), f"asks for {_describe(operation)}")
    if not operation.has_input_of(entry):
        raise Divergence(logged(entry), f"gives it the input {to_json(preview(operation.input))}")
    if entry.phase is Phase.CANCELLED and not operation.cancelling:
        raise Divergence(logged(entry), "did not cancel it, as the log did")


def unasked(entry: Entry, asked: Collection[Operation], outcome: str | None) -> Divergence:
    """The flow went idle, or ended, without asking for the log's next entry."""
    if outcome or not asked:
        return Divergence(logged(entry), f"{outcome or 'went idle'} without asking for it")
    others = f" and {len(asked) - 3} more" if len(asked) > 3 else ""
    return Divergence(logged(entry), f"asks for {', '.join(map(_describe, islice(asked, 3)))}{others} instead")


def logged(entry: Entry) -> str:
    shown = f" with input {to_json(preview(codec.decode(entry.input)))}" if entry.input else ""
    return f'the log has {_NOUNS[entry.kind]} "{entry.key}"{shown}'


def _describe(operation: Operation) -> str:
    return f'{_NOUNS[operation.kind]} "{operation.key}"'
