"""SQL over a run's step results."""

from __future__ import annotations

import asyncio
import re
import sys
import tempfile
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from perdure.model import codec, units
from perdure.model.entries import Entry, Kind, Phase
from perdure.model.errors import InvalidInput, PerdureError, TooLarge, did_you_mean
from perdure.model.tables import Rows, Table, TableExpired, file_of
from perdure.store.objects.tables import Tables

if TYPE_CHECKING:
    from perdure.client.session import Session
    from perdure.data.querying import Question, Source

_NAME = re.compile(r'"((?:[^"]|"")+)"|(\w+)')
_UNKNOWN = re.compile(r'Table with name "?(.+?)"? does not exist')
# How `jsonio.preview` marks what it has left out.
_ABRIDGED = re.compile(r"… \([\d,]+ (items|characters)\)|\([\d,]+ bytes\)".encode())


async def query(session: Session, run_id: str, sql: str, limit: int, timeout: units.Duration) -> Rows:
    from perdure.data.querying import Question
    from perdure.data.steps import require_extra

    require_extra()
    units.count(limit, "limit")
    seconds = units.positive_seconds(timeout, "timeout")
    await session.about(run_id, "run_state")
    results = _by_name(await asyncio.to_thread((await session.logs.load(run_id)).entries))
    # A word may also be a column's name, so a result that cannot be had is an error only if DuckDB misses it.
    words = {(quoted or plain).lower() for quoted, plain in _NAME.findall(sql)}
    obstacles: dict[str, PerdureError] = {}
    with tempfile.TemporaryDirectory(prefix="perdure-") as folder:
        question = Question(sql, {}, str(Path(folder).resolve()), limit, seconds)
        try:
            async with asyncio.timeout(seconds):
                for name in words & results.keys():
                    try:
                        question.sources[name] = await _source(session, run_id, results[name], Path(question.folder))
                    except (TableExpired, TooLarge) as error:
                        obstacles[name] = error
                answer = await _ask(question)
        except TimeoutError:
            raise TooLarge(f"The query ran past its limit of {seconds:g} s.") from None
    if "error" not in answer:
        return Rows(answer["rows"][:limit], answer["columns"], truncated=len(answer["rows"]) > limit)
    if unknown := _UNKNOWN.search(answer["error"]):
        raise obstacles.get(unknown[1].lower()) or _no_result(unknown[1], results)
    raise InvalidInput(answer["error"])


def _by_name(log: list[Entry]) -> dict[str, list[Entry]]:
    """A key stands for its step. A name that is no key stands for all the steps so called, as in a loop."""
    named, keyed = defaultdict(list), {}
    for entry in log:
        if entry.phase is Phase.COMPLETED and entry.value and (entry.ordered or entry.kind is Kind.GROUP):
            named[entry.name.lower()].append(entry)
            keyed[entry.key.lower()] = [entry]
    return {**named, **keyed}


def _no_result(name: str, results: dict[str, list[Entry]]) -> InvalidInput:
    names = sorted({entries[0].name for entries in results.values()})
    notice = did_you_mean(name, names) or f" It has: {', '.join(names[:30]) or 'none'}."
    return InvalidInput(f'The run has no completed step "{name}".{notice}')


async def _source(session: Session, run_id: str, entries: list[Entry], folder: Path) -> Source:
    from perdure.data.querying import Source

    source, tables = Source(), Tables(session.logs.objects)
    for entry in entries:
        data = await session.logs.get_value(entry.value)
        if codec.is_table(data):
            table: Table = codec.decode(data)
            if not (path := folder / file_of(table).id).exists():
                await tables.get(session.workspace, run_id, file_of(table), path, f'The table of step "{entry.key}"')
            source.files.append((str(path), table.columns))
        elif entry.kind is Kind.GROUP and _ABRIDGED.search(data):
            raise TooLarge(f'The log has only the beginning of the result of "{entry.key}". Query the steps inside it.')
        else:
            source.values.append(data)
    return source


async def _ask(question: Question) -> Any:
    pipe = asyncio.subprocess.PIPE
    command = [sys.executable, "-P", "-m", "perdure.data.querying"]
    process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, stderr=pipe)
    try:
        answer, complaint = await process.communicate(msgspec.msgpack.encode(question))
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
    if process.returncode:
        cause = complaint.decode(errors="replace").strip().rpartition("\n")[2] or f"status {process.returncode}"
        raise TooLarge(f"The query's process ended early, most likely for want of memory: {cause}")
    return await asyncio.to_thread(codec.decode, answer)
