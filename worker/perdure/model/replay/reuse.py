"""Which entries of a finished run seed its replay from the failed step, or from a named one.

The log is cut at the target's outcome. What the flow saw before the cut is kept in order, so it replays as
it did. What completed after the cut without depending on it cannot keep its place in that order, since the
target now takes its own time. It becomes a reusable result, which the engine takes if the flow asks for the same key
with the same input. A reusable result that is never asked for is ignored, so none can make a replay diverge.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping

from msgspec.structs import replace

from perdure.model.entries import OVERRIDE, Entry, Kind, Phase, from_reusable, to_reusable
from perdure.model.errors import InvalidInput, Refused, did_you_mean
from perdure.model.replay import children, undone
from perdure.model.replay.causes import Causes, outwards, scope_of


def reusable(
    log: list[Entry],
    *,
    failed_key: str | None,
    from_step: str | None,
    renames: Mapping[str, str],
    known_steps: Collection[str] | None,
    changed_groups: Collection[str] = (),
    analyse: Callable[[list[Entry]], Causes] = Causes,
) -> list[Entry]:
    """The new run's first entries. `failed_key` and `from_step` are named as in the old run."""
    causes = analyse([entry for entry in log if entry.ordered])
    targets = [*changed_groups, *([] if from_step is None else [from_step])]
    redone = {key for target in targets for key in _find(target, causes, log)}
    positions = [position for position, entry in enumerate(causes.outcomes) if entry.key in redone]
    if not positions or (from_step is None and failed_key is not None):
        positions += [causes.position_of(failed_key), causes.first_unanswered_failure()]
    target, afresh = undone.rewind(log, causes, min(positions), failed_key, is_named=bool(targets))
    redone |= {key for span in afresh.values() for key in causes.keys if span.covers(key)}
    cut = causes.cut_at(target, redone)
    before = {entry.key for entry in causes.outcomes[:cut]}
    reusables = [replace(entry, seen=cut) for entry in causes.outcomes[cut:] if causes.stands(entry)]
    # What the flow did because it was cancelled is no part of a run that is not.
    told = next((entry.seen for entry in causes.outcomes[cut:] if entry.key == undone.CANCEL), math.inf)
    redone |= {entry.key for entry in causes.operations if entry.seen > told}
    reusables = [reusable for reusable in (*reusables, *_unclaimed(log, causes, cut)) if reusable.key not in redone]

    operations = [*causes.operations, *(reusable for reusable in reusables if reusable.key not in causes.keys)]
    new_keys = _new_keys(operations, renames)
    # The steps inside a built-in action, such as its pages, are named by no code of the app.
    actions = {f"{entry.key}/" for entry in log if entry.kind is Kind.GROUP}
    results = (*causes.outcomes[:cut], *reusables)
    reused = {entry.name for entry in results if entry.kind is Kind.STEP and scope_of(entry.key) not in actions}
    check_known(reused, renames, known_steps)

    kept = _kept(log, causes, before, {reusable.key for reusable in reusables})
    kept = [entry for entry in kept if entry.key not in afresh]
    seed = [replace(entry, key=new_keys.get(entry.key, entry.key)) if _is_of_step(entry) else entry for entry in kept]
    offered = [*reusables, *children.links(log, causes, cut, results)]
    offered = [entry for entry in offered if not any(span.covers(entry.key) for span in afresh.values())]
    seed += [to_reusable(replace(entry, key=new_keys.get(entry.key, entry.key))) for entry in offered]
    return [replace(entry, epoch=0) for entry in (*seed, *_links(log, causes, before, reusables))]


def _find(wanted: str, causes: Causes, log: list[Entry]) -> list[str]:
    """The keys of the operations that are so called, or of all that are in groups so called."""
    operations = causes.operations
    keys = [entry.key for entry in operations]
    groups = [entry for entry in log if entry.kind is Kind.GROUP and entry.phase is Phase.STARTED]
    if wanted in keys:
        return [wanted]
    if scopes := {f"{entry.key}/" for entry in groups if wanted in (entry.key, entry.name)}:
        return [key for key in keys if not scopes.isdisjoint(outwards(key))]
    if called := causes.called(wanted):
        return called
    if any(entry.phase is Phase.SKIPPED and wanted in (entry.key, entry.name) for entry in log):
        raise InvalidInput(f'The run skipped the step "{wanted}". Replay from the step that chose to.')
    names = {entry.name for entry in (*operations, *groups)}
    raise InvalidInput(
        f'The run has no step "{wanted}".{did_you_mean(wanted, names) or did_you_mean(wanted, keys[:1000])}'
    )


def _unclaimed(log: list[Entry], causes: Causes, cut: int) -> list[Entry]:
    """The old run's own reusable results that it never asked for. They hold if the cut is no earlier than theirs."""
    reusables = (reusable for reusable in map(from_reusable, log) if reusable and reusable.final)
    return [reusable for reusable in reusables if reusable.key not in causes.keys and reusable.seen <= cut]


def _is_of_step(entry: Entry) -> bool:
    return entry.ordered or (entry.kind is Kind.LINE and entry.attempt > 0)


def _kept(log: list[Entry], causes: Causes, before: set[str], reused: set[str]) -> list[Entry]:
    scopes = {scope_of(key) for key in reused}
    enclosing = {scope for key in before for scope in outwards(key)}
    kept, past_cut = [], False
    for entry in log:
        if entry.ordered:
            keep = entry.key in before
            past_cut = past_cut or (entry.final and not keep)
        elif _is_of_step(entry):
            keep = entry.key in before or entry.key in reused
        elif entry.ref or from_reusable(entry):
            keep = False  # these are made anew
        elif entry.kind is Kind.GROUP:
            # Groups are made anew too. Those that hold kept work are copied, for the sake of their times.
            keep = f"{entry.key}/" in enclosing and not causes.touches(f"{entry.key}/")
            keep = keep and (not entry.final or (entry.phase is Phase.COMPLETED and not past_cut))
        else:
            scope = scope_of(entry.key)
            untouched = scope in scopes and not causes.touches(scope)
            # A patch, an override or a salt holds for the whole run, wherever it was first met.
            keep = not past_cut or untouched or entry.key.startswith((":patched:", OVERRIDE, undone.AFRESH))
        if keep:
            kept.append(entry)
    return kept


def _links(log: list[Entry], causes: Causes, before: set[str], reusables: list[Entry]) -> list[Entry]:
    """Marks that give a question its old link when it opens anew, if kept work may have sent that out."""
    reused = before | {reusable.key for reusable in reusables}
    last_asked = max((entry.seen for entry in causes.operations if entry.key in reused), default=-1)
    links = {}
    for entry in log:
        is_mark = entry.kind is Kind.MARK and not from_reusable(entry)
        is_opening = entry.kind is Kind.WAIT and not entry.final and entry.key not in before
        if entry.ref and (is_mark or is_opening) and entry.seen <= last_asked and not causes.follows(entry):
            links[entry.key] = Entry(Kind.MARK, entry.key, Phase.COMPLETED, 0, entry.at, seen=entry.seen, ref=entry.ref)
    return list(links.values())


def _new_keys(operations: list[Entry], renames: Mapping[str, str]) -> dict[str, str]:
    """Occurrences are counted again, since two names may become one."""
    names = {entry.name for entry in operations if entry.kind is Kind.STEP}
    for old in renames:
        if old not in names:
            raise Refused(f'The run has no step "{old}" to rename.{did_you_mean(old, names)}')
    affected = {*renames, *renames.values()}
    counts: Counter[str] = Counter()
    keys = {}
    for entry in operations:
        if entry.name in affected:
            name = renames.get(entry.name, entry.name) if entry.kind is Kind.STEP else entry.name
            counts[first := scope_of(entry.key) + name] += 1
            keys[entry.key] = first if counts[first] == 1 else f"{first}#{counts[first]}"
    return keys


def renamed_target(target: str, renames: Mapping[str, str]) -> str:
    """The new name, or key, of a group that a replay changes."""
    return "/".join(renames.get(part, part) for part in target.split("/"))


def check_known(reused: set[str], renames: Mapping[str, str], known: Collection[str] | None) -> None:
    """Raises Refused unless the new version has a step for each name whose result is reused."""
    if known is None:
        return
    for old, new in renames.items():
        if new not in known:
            raise Refused(f"--map {old}={new} names a step that the new version lacks.{did_you_mean(new, known)}")
    lacking = sorted(reused - {*known, *renames})
    if lacking:
        names = ", ".join(f'"{name}"' for name in lacking)
        raise Refused(
            f"The new version has no step {names}, whose result the replay would reuse. "
            f"Give each its new name with --map old=new, or replay from an earlier step."
            f"{did_you_mean(lacking[0], known)}"
        )
