"""Reading a run's log, and compacting its journal into checkpoints and at last into one file."""

from __future__ import annotations

from contextlib import suppress

import msgspec

from perdure.model.entries import Entry, decode_entries
from perdure.model.errors import Damaged, NotFound, Unavailable
from perdure.model.limits import INLINE_LOG
from perdure.model.pointers import Pointer, is_pointer
from perdure.store import logfile
from perdure.store.database import Database, Row
from perdure.store.objects import Objects, postgres


class StoredLog(msgspec.Struct):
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
        pieces = await self._database.fetch("log_pieces", run_id)
        try:
            return await self._assemble(run_id, pieces)
        except Damaged:
            # Compaction deletes the objects that it replaces, and may have done so just now.
            return await self._assemble(run_id, await self._database.fetch("log_pieces", run_id))

    async def _assemble(self, run_id: str, pieces: list[Row]) -> StoredLog:
        if not pieces:
            raise NotFound(f"There is no run {run_id}.")
        what, parts, count, checkpointed = f"The log of run {run_id}", [], 0, 0
        for piece in pieces:
            if piece["start"] != count:
                break
            parts.append(await self._contents(piece, what))
            count += piece["entries"]
            if piece["format"] is None:
                checkpointed = count
        if count != pieces[0]["length"]:
            raise Damaged(f"{what} has {pieces[0]['length']} entries, but those from {count} on are missing.")
        return StoredLog(count, b"".join(parts), checkpointed)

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

    async def checkpoint(self, run_id: str, epoch: int, token: int) -> int:
        """Compacts the journal, and only that, into a checkpoint.

        Returns the bytes written; raises Refused if fenced.
        """
        rows = await self._database.fetch("journal_rows", run_id)
        if not rows:
            return 0
        count = sum(row["entries"] for row in rows)
        if rows[0]["start"] + count != rows[-1]["start"] + rows[-1]["entries"]:
            raise Damaged(f"The journal of run {run_id} has a gap.")
        data, size = await self._file(run_id, epoch, count, b"".join(row["data"] for row in rows))
        await self._database.fetch("checkpoint", run_id, epoch, token, rows[0]["start"], count, data)
        return size

    async def next_uncompacted(self, limit: int) -> list[tuple[str, int]]:
        """Finished runs whose logs are in pieces, with their epochs. Other daemons leave them alone for a while."""
        return [tuple(row) for row in await self._database.fetch("take_unsealed", limit)]

    async def compact(self, run_id: str, epoch: int) -> None:
        """Makes a finished run's log one file."""
        log = await self.load(run_id)
        data, _ = await self._file(run_id, epoch, log.count, log.data)
        replaced = await self._database.value("seal", run_id, log.count, data)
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

    async def put_value(self, run_id: str, epoch: int, value: bytes) -> bytes:
        data = self._compressor.compress(value)
        return (await self.objects.put(run_id, epoch, "value.zst", data, len(value))).encode()

    async def get_value(self, data: bytes) -> bytes:
        """A value's bytes, from those bytes or a pointer to them."""
        if not is_pointer(data):
            return data
        pointer = Pointer.decode(data)
        return logfile.decompress(await self.objects.get(pointer), f"The object {pointer.name}")
