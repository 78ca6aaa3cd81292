"""What every object store promises."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Sequence
from datetime import datetime
from typing import NamedTuple, Protocol

from perdure.model.errors import Damaged, InvalidInput, Unavailable

PAGE = 1000  # names in one request of a listing


class Listed(NamedTuple):
    name: str
    written_at: datetime


class ObjectStore(Protocol):
    """Immutable objects by name. Every method raises `Unavailable` when the store cannot be used."""

    url: str
    """Canonical and free of credentials: pointers hold it, so that any process can reopen the store."""

    async def put(self, name: str, data: bytes) -> None:
        """Once this returns the object is durable. No reader ever sees a part of it."""

    async def get(self, name: str) -> bytes:
        """Raises `Damaged` when the store answers but has no such object."""

    async def put_stream(self, name: str, chunks: AsyncIterator[bytes]) -> None:
        """Like `put`, for an object that comes in chunks."""

    async def read(self, name: str, offset: int, size: int) -> bytes:
        """Like `get`, for `size` bytes from `offset` on. There are fewer only at the object's end."""

    async def delete(self, names: Sequence[str]) -> None:
        """An object that is already gone is no error."""

    def list(self, prefix: str) -> AsyncIterator[Listed]:
        """The objects under a prefix that ends in a slash, or all for an empty one. They may be deleted meanwhile."""

    async def check(self) -> None:
        """Prove that objects can be written, read and deleted."""

    async def close(self) -> None: ...


def checked_name(name: str) -> str:
    """Refuse a name that could lead out of its store."""
    if "\0" in name or any(part in ("", ".", "..") for part in name.split("/")):
        raise InvalidInput(f"{name!r} cannot name an object: expected a relative path such as run/3.log.")
    return name


def checked_prefix(prefix: str) -> str:
    if prefix and not prefix.endswith("/"):
        raise InvalidInput(f"A prefix ends in a slash, and {prefix!r} does not.")
    return prefix and checked_name(prefix[:-1]) + "/"


def missing(url: str, name: str) -> Damaged:
    return Damaged(
        f"The object {name} is missing from {url}. "
        "Restore it from a backup, and check that every worker sees the same store."
    )


async def round_trip(store: ObjectStore) -> None:
    """`check` for any store: write, read and delete an object of no consequence."""
    name, data = f"check-{os.urandom(8).hex()}", os.urandom(32)
    await store.put(name, data)
    try:
        intact = await store.get(name) == data
    except Damaged:
        intact = False
    await store.delete([name])
    if not intact:
        raise Unavailable(f"{store.url} did not give back an object just written to it. Use another store.")
