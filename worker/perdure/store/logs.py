"""Reading a run's log, and compacting its journal into checkpoints and at last into one file."""

from __future__ import annotations

import sys
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, suppress

import msgspec

from perdure.model.entries import Entry, decode_entries, measure_entries
from perdure.model.errors import Damaged, NotFound, Refused, Unavailable
from perdure.model.limits import INLINE_LOG, MAX_VALUE, MIB, SHORT_LOG
from perdure.model.pointers import Pointer, is_pointer
from perdure.store import logfile
from perdure.store.database import Database, Row
from perdure.store.objects import Objects, postgres

_PIECE = MIB
_CHECKPOINT = 4 * MIB  # of entries; a longer journal becomes several checkpoints


class StoredLog(msgspec.Struct, gc=False):
    """A log, or a piece of one."""

    count: int
    data: bytes  # the entries, end to end
    checkpointed: int  # how many of them are in checkpoints

    def entries(self) -> list[Entry]:
        return decode_entries(self.count, self.data)


class Logs:
    """Reads and compacts logs.

    It compresses and hashes on the caller's loop, so a daemon keeps it off the one that heartbeats.
    """

    def __init__(self, database: Database, storage: str = postgres.URL) -> None:
        self._database = database
        self._compressor = logfile.compressor()
        self.objects = Objects(database, storage)

    async def load(self, run_id: str) -> StoredLog:
        """The whole log, however long. A daemon uses `load_if_short` and `pieces` instead."""
        return await self._first_piece(run_id, sys.maxsize)

    async def load_if_short(self, run_id: str) -> StoredLog | None:
        piece = await self._first_piece(run_id, SHORT_LOG)
        return piece if len(piece.data) < SHORT_LOG else None

    async def _first_piece(self, run_id: str, size: int) -> StoredLog:
        async def read() -> StoredLog:
            async with aclosing(self.pieces(run_id, size=size)) as pieces:
                return await anext(pieces)

        try:
            return await read()
        except Damaged:
            # Compaction deletes the objects that it replaces, and may have done so just now.
            return await read()

    async def pieces(self, run_id: str, start: int = 0, *, size: int = _PIECE) -> AsyncGenerator[StoredLog, None]:
        """The log from position `start` on, in pieces of whole entries. Only the last is shorter than `size` bytes.

        It raises Damaged where it finds the damage, so only the end of the iteration shows that the log is intact.
        It holds no connection between two pieces, and the journal may be folded meanwhile.
        """
        parts, gathered, count, checkpointed = list[bytes](), 0, 0, 0
        async for part in self._parts(run_id, start, max(size, SHORT_LOG)):
            parts.append(part.data)
            gathered, count, checkpointed = (
                gathered + len(part.data),
                count + part.count,
                checkpointed + part.checkpointed,
            )
            if gathered >= size:
                yield StoredLog(count, b"".join(parts), checkpointed)
                parts, gathered, count, checkpointed = [], 0, 0, 0
        yield StoredLog(count, b"".join(parts), checkpointed)

    async def _parts(self, run_id: str, position: int, largest: int) -> AsyncIterator[StoredLog]:
        """Each row of the journal, and each checkpoint. One that holds more than `largest` bytes comes in parts."""
        what = f"The log of run {run_id}"
        while rows := await self._database.fetch("log_page", run_id, position, _PIECE):
            began, length = position, rows[0]["length"]
            for row in rows:
                if row["start"] is None or not row["start"] <= position < row["start"] + row["entries"]:
                    break
                if row["format"] is None:
                    entries = logfile.unpack_stream(self._read_checkpoint(run_id, row), row["entries"], what)
                    async for part in _cut(entries, row["entries"], position - row["start"], largest, what):
                        yield part
                elif row["start"] == position:
                    logfile.check_format(row["format"], what)
                    yield StoredLog(row["entries"], row["data"], 0)
                else:
                    break
                position = row["start"] + row["entries"]
            if position == length:
                return
            if position == began:
                raise Damaged(f"{what} has {length} entries, but those from {position} on are missing.")
        raise NotFound(f"There is no run {run_id}.")

    async def _read_checkpoint(self, run_id: str, row: Row) -> AsyncIterator[bytes]:
        if is_pointer(row["data"]):
            async for chunk in self.objects.stream(Pointer.decode(row["data"])):
                yield chunk
            return
        yield row["data"]
        for offset in range(_PIECE, row["size"], _PIECE):
            chunk = await self._database.value("read_checkpoint", run_id, row["start"], row["entries"], offset, _PIECE)
            if chunk is None:  # compaction has replaced it
                return
            yield chunk

    async def entries_after(self, run_id: str, known: int) -> list[Entry]:
        """The entries from position `known` on, up to the first gap. It reads only the pieces that hold them."""
        new: list[Entry] = []
        for piece in await self._database.fetch("log_pieces_after", run_id, known):
            if (overlap := known + len(new) - piece["start"]) < 0:
                break
            new += decode_entries(piece["entries"], await self._contents(piece, f"The log of run {run_id}"))[overlap:]
        return new

    async def _contents(self, piece: Row, what: str) -> bytes:
        """The entries of a row of the journal, which has a format, or of a checkpoint."""
        data: bytes = piece["data"]
        if piece["format"] is not None:
            logfile.check_format(piece["format"], what)
            return data
        file = await self.objects.get(Pointer.decode(data)) if is_pointer(data) else data
        return logfile.unpack(file, piece["entries"], what)

    async def checkpoint(self, run_id: str, epoch: int, token: int | None) -> int:
        """Folds what is in the journal now. Returns the bytes written; raises Refused if fenced.

        A finished run has no token.
        """
        start, last = await self._database.row("journal_span", run_id)
        if start is None:
            return 0
        written = 0
        async for piece in self.pieces(run_id, start, size=_CHECKPOINT):
            if piece.checkpointed or not piece.count:
                raise Refused(f"The journal of run {run_id} changed while it was folded.")
            data, size = await self._file(run_id, epoch, piece.count, piece.data)
            await self._database.fetch("checkpoint", run_id, epoch, token, start, piece.count, data, size=len(data))
            written += size
            if (start := start + piece.count) > last:
                break
        return written

    async def next_uncompacted(self, limit: int) -> list[tuple[str, int]]:
        """Finished runs whose logs are in pieces, with their epochs. Other daemons leave them alone for a while."""
        return [tuple(row) for row in await self._database.fetch("take_unsealed", limit)]

    async def compact(self, run_id: str, epoch: int) -> None:
        """Makes a finished run's log one file.

        A long log in Postgres stays in its checkpoints: the server builds a value in memory, and takes none past 1 GB.
        """
        if log := await self.load_if_short(run_id):
            count, (data, _) = log.count, await self._file(run_id, epoch, log.count, log.data)
        elif self.objects.default.url != postgres.URL:
            count, data = await self._long_file(run_id, epoch)
        else:
            await self.checkpoint(run_id, epoch, None)
            await self._database.fetch("seal_as_it_is", run_id)
            return
        ((replaced,),) = await self._database.fetch("seal", run_id, count, data, size=len(data))
        # Another daemon may have been first; then it is our own file that nothing points to.
        for unused in [data] if replaced is None else replaced:
            if is_pointer(unused):
                with suppress(Unavailable):
                    await self.objects.delete(Pointer.decode(unused))

    async def _file(self, run_id: str, epoch: int, count: int, entries: bytes) -> tuple[bytes, int]:
        data = logfile.pack(count, entries, self._compressor)
        if len(data) <= INLINE_LOG or self.objects.default.url == postgres.URL:
            return data, len(data)
        return (await self.objects.put(run_id, epoch, "log.zst", data, len(entries))).encode(), len(data)

    async def _long_file(self, run_id: str, epoch: int) -> tuple[int, bytes]:
        """Returns the number of entries, and a pointer. The log is read twice, since a file begins with its size."""
        count = size = 0
        async for piece in self.pieces(run_id):
            count, size = count + piece.count, size + len(piece.data)
        file = logfile.pack_stream(count, size, (piece.data async for piece in self.pieces(run_id)))
        return count, (await self.objects.put_stream(run_id, epoch, "log.zst", file, size)).encode()

    async def put_value(self, run_id: str, epoch: int, value: bytes) -> bytes:
        data = self._compressor.compress(value)
        return (await self.objects.put(run_id, epoch, "value.zst", data, len(value))).encode()

    async def get_value(self, data: bytes) -> bytes:
        """A value's bytes, from those bytes or a pointer to them."""
        if not is_pointer(data):
            return data
        pointer = Pointer.decode(data)
        return logfile.decompress(await self.objects.get(pointer), f"The object {pointer.name}")


async def _cut(
    chunks: AsyncIterator[bytes], count: int, skip: int, largest: int, what: str
) -> AsyncIterator[StoredLog]:
    """A checkpoint's `count` entries but the first `skip`. Finding where entries end is slow, so most come whole."""
    buffer = bytearray()
    async for chunk in chunks:
        buffer += chunk
        if skip or len(buffer) > largest:
            found, end = measure_entries(buffer, skip or count)
            if skip:
                skip -= found
            elif found:
                yield StoredLog(found, bytes(buffer[:end]), found)
                largest = _PIECE
            del buffer[:end]
            count -= found
            if not found and len(buffer) > MAX_VALUE:
                break
    else:
        if not skip:
            yield StoredLog(count, bytes(buffer), count)
            return
    raise Damaged(f"{what} is damaged: a checkpoint does not hold the entries that it should.")
