"""What a replay begins with, worked out from a finished run's log. The client and the simulator share it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from perdure.model.entries import Entry, Phase, from_reusable, to_reusable
from perdure.model.inbox import Message
from perdure.model.redone_messages import changes_made, signals_taken
from perdure.model.replay import children, reuse
from perdure.model.replay.causes import Causes
from perdure.model.runs import Status

_MOST_NAMED = 20


@dataclass
class Plan:
    entries: list[Entry]
    signals: list[Message]  # those that the old run took in work that is done again
    failed: str | None  # the key of the failure that is tried again
    consequences: list[str]  # the keys of the steps that ran because of it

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

    def loose_entries(self) -> list[Entry]:
        """The same results for code that may ask for other steps, or in another order, and must not diverge."""
        completed = [to_reusable(entry) for entry in self.entries if entry.ordered and entry.phase is Phase.COMPLETED]
        return [replace(entry, seen=0) for entry in (*completed, *filter(from_reusable, self.entries))]

    def warnings(self, whose: str = "") -> list[str]:
        if not self.consequences:
            return []
        names = ", ".join(f'"{key}"' for key in self.consequences[:_MOST_NAMED])
        more = f" and {len(self.consequences) - _MOST_NAMED:,} more" if len(self.consequences) > _MOST_NAMED else ""
        return [
            f'{names}{more} ran because "{self.failed}" failed{whose}. A replay does not undo that, so if earlier '
            "work was taken back, as by a refund, replay from the start instead."
        ]


def in_child(flow: str, run_id: str) -> str:
    return f" in the child {flow} ({run_id[:8]})"


def plan_replay(
    log: list[Entry],
    document: bytes | None,
    *,
    failed_key: str | None,
    from_step: str | None = None,
    renames: Mapping[str, str] | None = None,
    known_steps: Collection[str] | None = None,
    changed_groups: Collection[str] = (),
) -> Plan:
    """`document` is the old run's, if its flow is one."""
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
    return Plan(entries + changes_made(log, entries), signals_taken(log, entries, from_step), failed, consequences)
