"""What a replay begins with, worked out from a finished run's log. The client and the simulator share it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from perdure.model import codec
from perdure.model.entries import Entry, Phase, from_reusable, to_reusable
from perdure.model.inbox import Message
from perdure.model.redone_messages import changes_made, signals_taken
from perdure.model.replay import children, reuse, undone
from perdure.model.replay.causes import Causes
from perdure.model.runs import Status

_MOST_NAMED = 20


@dataclass
class Plan:
    entries: list[Entry]
    signals: list[Message]  # those that the old run took in work that is done again
    failed: str | None  # the key of the failure that is tried again
    consequences: list[str]  # the keys of the steps that ran because of it
    not_undone: list[str]  # the keys of the undo steps that did not complete, in blocks that are done afresh
    not_reused: dict[str, str]  # by id, the keys of the children that are not reused

    @property
    def linked(self) -> list[str]:
        """The children that the new run may resume."""
        return [link.ref for link in map(children.link_in, self.entries) if link]

    @property
    def spawned(self) -> list[str]:
        """The children that the new run takes over, if they are unfinished."""
        entries = [from_reusable(entry) or entry for entry in self.entries]
        awaited = [link for link in map(children.link_in, self.entries) if link and link.phase is children.AWAIT]
        return [entry.ref for entry in (*filter(children.is_spawn, entries), *awaited)]

    def settle_links(self, ends: Mapping[str, tuple[str, Status]]) -> list[str]:
        """Keeps the links that are needed, and returns the runs to resume. `ends` has each child's last part."""
        entries, resumed = [], []
        for entry in self.entries:
            if (link := children.link_in(entry)) is None:
                entries.append(entry)
            elif link.ref in ends:
                last, status = ends[link.ref]
                if status in (Status.FAILED, Status.CANCELLED) or not link.key.startswith(children.spawned_key("")):
                    entries.append(replace(entry, ref=last))
                    resumed.append(last)
                elif link.key != children.spawned_key(link.ref):
                    entries.append(replace(entry, phase=children.AWAIT))
        self.entries = entries
        return resumed

    def renew_child(self, child_id: str, salt: str) -> None:
        """Gives new idempotency keys to a child that starts over, since it or a descendant undid a saga.

        One that has a link starts over only if it gets another input, so its salt goes in the link.
        """
        key = self.not_reused[child_id]
        for place, link in enumerate(map(children.link_in, self.entries)):
            if link and link.key == key:
                self.entries[place] = replace(self.entries[place], value=codec.encode(salt))
                return
        self.entries.append(undone.afresh_mark(undone.span_of(key), salt))

    def loose_entries(self) -> list[Entry]:
        """The same results for code that may ask for other steps, or in another order, and must not diverge."""
        completed = [to_reusable(entry) for entry in self.entries if entry.ordered and entry.phase is Phase.COMPLETED]
        marks = [entry for entry in self.entries if from_reusable(entry) or entry.key.startswith(undone.AFRESH)]
        return [replace(entry, seen=0) for entry in (*completed, *marks)]

    def warnings(self, whose: str = "") -> list[str]:
        found = []
        if self.consequences:
            cause = "the run was cancelled" if self.failed == undone.CANCEL else f'"{self.failed}" failed'
            found.append(
                f"{_listed(self.consequences)} ran because {cause}{whose}. A replay does not undo that, so if earlier "
                "work was taken back, as by a refund, replay from the start instead."
            )
        if self.not_undone:
            found.append(
                f"{_listed(self.not_undone)} did not complete{whose}, and the replay does the saga's block afresh. "
                "So what was not undone is done a second time. To try the undo again, replay from that step."
            )
        return found


def _listed(keys: list[str]) -> str:
    more = f" and {len(keys) - _MOST_NAMED:,} more" if len(keys) > _MOST_NAMED else ""
    return ", ".join(f'"{key}"' for key in keys[:_MOST_NAMED]) + more


def in_child(flow: str, run_id: str) -> str:
    return f" in the child {flow} ({run_id[:8]})"


def plan_replay(
    log: list[Entry],
    document: bytes | None,
    *,
    new_id: str,
    failed_key: str | None,
    from_step: str | None = None,
    renames: Mapping[str, str] | None = None,
    known_steps: Collection[str] | None = None,
    changed_groups: Collection[str] = (),
) -> Plan:
    """`document` is the old run's, if its flow is one. `new_id`, the replay's, salts the keys of sagas."""
    reusable: Callable[..., list[Entry]] = reuse.reusable
    analyse: Callable[[list[Entry]], Causes] = Causes
    if document:
        from perdure.graph import reuse as graph_reuse

        reusable, analyse = partial(graph_reuse.reusable, document), graph_reuse.analyser(document)
    entries = reusable(
        log,
        failed_key=failed_key,
        from_step=from_step,
        renames=renames or {},
        known_steps=known_steps,
        changed_groups=changed_groups,
    )
    causes = analyse([entry for entry in log if entry.ordered])
    failed, consequences = causes.consequences(sum(entry.ordered and entry.final for entry in entries), failed_key)
    spans = undone.begun_again(log, entries)
    consequences = [key for key in consequences if not any(span.covers(key) for span in spans)]
    marks = [*changes_made(log, entries), *(undone.afresh_mark(span, new_id) for span in spans)]
    signals = signals_taken(log, entries, from_step)
    not_undone, not_reused = undone.unfinished_undos(log, spans), undone.children_not_reused(log, entries)
    return Plan(entries + marks, signals, failed, consequences, not_undone, not_reused)
