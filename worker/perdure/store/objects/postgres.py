"""Objects in a table, so that replicas need nothing but the database."""

from collections.abc import AsyncIterator, Sequence

from perdure.model.limits import MIB
from perdure.store.database import Database
from perdure.store.objects.base import PAGE, Listed, checked_prefix, missing

URL = "postgres"


class PostgresStore:
    url = URL

    def __init__(self, database: Database) -> None:
        self._database = database

    async def put(self, name: str, data: bytes) -> None:
        await self._database.fetch("put_object", name, data, size=len(data))

    async def get(self, name: str) -> bytes:
        data, size = await self._slice(name, 0, MIB)
        if (rest := size - len(data)) > 0:
            data += await self.read(name, len(data), rest)
        return data

    async def put_stream(self, name: str, chunks: AsyncIterator[bytes]) -> None:
        """A row can only be written whole."""
        await self.put(name, b"".join([chunk async for chunk in chunks]))

    async def read(self, name: str, offset: int, size: int) -> bytes:
        return (await self._slice(name, offset, size))[0]

    async def _slice(self, name: str, offset: int, size: int) -> tuple[bytes, int]:
        """Some of an object's bytes, and the size of the whole."""
        rows = await self._database.fetch("read_object", name, offset, size, size=size)
        if not rows:
            raise missing("the table perdure.objects", name)
        return rows[0]["data"], rows[0]["size"]

    async def delete(self, names: Sequence[str]) -> None:
        await self._database.fetch("delete_objects", names)

    async def list(self, prefix: str) -> AsyncIterator[Listed]:
        after = checked_prefix(prefix)
        while rows := await self._database.fetch("list_objects", after, prefix + "\U0010ffff", PAGE):
            for after, written_at in rows:
                yield Listed(after, written_at)

    async def check(self) -> None:
        """It works if the database does."""

    async def close(self) -> None:
        """The database is its owner's to close."""
