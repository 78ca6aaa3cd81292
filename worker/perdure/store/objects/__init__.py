"""Immutable objects, found again by pointers that name their store."""

import hashlib
import os
from collections.abc import AsyncIterator

from perdure.model.errors import Damaged, InvalidInput
from perdure.model.limits import MIB
from perdure.model.pointers import Pointer, digest
from perdure.store.database import Database
from perdure.store.objects import postgres
from perdure.store.objects.base import PAGE, ObjectStore, checked_name

_CHUNK = 4 * MIB


class Objects:
    def __init__(self, database: Database, url: str = postgres.URL) -> None:
        self.database = database
        self._stores: dict[str, ObjectStore] = {postgres.URL: postgres.PostgresStore(database)}
        self.default = self.store(url)

    def store(self, url: str) -> ObjectStore:
        if url not in self._stores:
            self._stores[url] = _open(url)
        return self._stores[url]

    async def put(self, run_id: str, epoch: int, suffix: str, data: bytes, size: int) -> Pointer:
        """`size` is that of what `data` stands for. The name is new, so no late upload can overwrite anything."""
        name = await self._new_name(run_id, epoch, suffix)
        await self.default.put(name, data)
        return Pointer(self.default.url, name, size, digest(data))

    async def put_stream(
        self, run_id: str, epoch: int, suffix: str, chunks: AsyncIterator[bytes], size: int
    ) -> Pointer:
        """Like `put`, for an object of any size."""
        name, hashing = await self._new_name(run_id, epoch, suffix), hashlib.sha256()

        async def hashed() -> AsyncIterator[bytes]:
            async for chunk in chunks:
                hashing.update(chunk)
                yield chunk

        await self.default.put_stream(name, hashed())
        return Pointer(self.default.url, name, size, hashing.digest())

    async def _new_name(self, run_id: str, epoch: int, suffix: str) -> str:
        await self.database.fetch("note_upload", run_id, self.default.url)
        return f"{run_id}/{epoch}-{os.urandom(8).hex()}.{suffix}"

    async def get(self, pointer: Pointer) -> bytes:
        data = await self.store(pointer.store).get(pointer.name)
        _check_hash(pointer, digest(data))
        return data

    async def stream(self, pointer: Pointer) -> AsyncIterator[bytes]:
        """Like `get`, for an object of any size. Its hash is checked before the last chunk."""
        store, hashing, offset = self.store(pointer.store), hashlib.sha256(), 0
        while len(chunk := await store.read(pointer.name, offset, _CHUNK)) == _CHUNK:
            hashing.update(chunk)
            offset += _CHUNK
            yield chunk
        hashing.update(chunk)
        _check_hash(pointer, hashing.digest())
        yield chunk

    async def copy(self, pointer: Pointer, run_id: str) -> Pointer:
        """A copy that belongs to another run, and so outlives the first."""
        name = f"{run_id}/{pointer.name.partition('/')[2]}"
        await self.database.fetch("note_upload", run_id, pointer.store)
        await self.store(pointer.store).put(name, await self.get(pointer))
        return Pointer(pointer.store, name, pointer.size, pointer.sha256)

    async def delete(self, pointer: Pointer) -> None:
        await self.store(pointer.store).delete([pointer.name])

    async def delete_under(self, url: str, prefix: str) -> None:
        """Deletes every object under a prefix, which cannot be the whole store."""
        checked_name(prefix[:-1])
        store, names = self.store(url), list[str]()
        async for found in store.list(prefix):
            names.append(found.name)
            if len(names) == PAGE:
                await store.delete(names)
                names = []
        await store.delete(names)

    async def close(self) -> None:
        for store in self._stores.values():
            await store.close()


def _check_hash(pointer: Pointer, found: bytes) -> None:
    if found != pointer.sha256:
        raise Damaged(f"The object {pointer.name} in {pointer.store} is damaged: its hash is not the logged one.")


def _open(url: str) -> ObjectStore:
    if url.startswith("s3://"):
        from perdure.store.objects.s3 import S3Store

        return S3Store(url)
    if url.startswith("file://"):
        from perdure.store.objects.folder import FolderStore

        return FolderStore(url)
    raise InvalidInput(f"Storage must be postgres, s3://bucket/prefix or file:///folder, got {url!r}.")
