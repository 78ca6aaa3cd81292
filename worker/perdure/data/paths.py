"""The files that `read` and `write` name: which are within reach, and moving them whole."""

from __future__ import annotations

import asyncio
import os
import shutil
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from hashlib import blake2b
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

from perdure.actions.call_context import current_attempt
from perdure.model.errors import Damaged, InvalidInput, StepError
from perdure.store.disk import fsync

if TYPE_CHECKING:
    from perdure.store.objects.s3 import S3Store


class Place(NamedTuple):
    given: str
    bucket: str | None
    parts: tuple[str, ...]  # with every link and `..` resolved

    @staticmethod
    def of(given: str) -> Place:
        if given.startswith("s3://"):
            bucket, *parts = given.removeprefix("s3://").rstrip("/").split("/")
            if {"", ".", ".."} & {bucket, *parts}:
                raise InvalidInput(f"Expected s3://bucket/key, with no empty part and no dots for one; got {given!r}.")
            return Place(given, bucket, tuple(parts))
        if "://" in given or "\0" in given or not given:
            raise InvalidInput(f"Expected a file's path or s3://bucket/key, got {given!r}.")
        return Place(given, None, Path(os.path.realpath(given)).parts)

    @property
    def path(self) -> Path:
        return Path(*self.parts)

    def below(self, root: Place) -> tuple[str, ...] | None:
        inside = self.bucket == root.bucket and self.parts[: len(root.parts)] == root.parts
        return self.parts[len(root.parts) :] if inside else None


def check_reach(place: Place, allowed: Sequence[str], storage: str) -> None:
    def refuse(why: str) -> StepError:
        return StepError(f"{place.given} {why}", code="NOT_ALLOWED", retryable=False)

    ways = [way for root in allowed if (way := place.below(Place.of(root))) is not None]
    if not ways:
        raise refuse(f"is outside what this worker allows ({', '.join(allowed) or 'nothing'}). See --allow-path.")
    # Such as .env, .git and the embedded database.
    if all(any(part.startswith(".") for part in way) for way in ways):
        raise refuse("is hidden, and so out of reach unless --allow-path names the hidden folder itself.")
    if "://" in storage:
        way = place.below(Place.of(unquote(storage.removeprefix("file://"))))
        # The store may be a whole bucket that also holds other things; runs' folders have their ids for names.
        if way and len(way[0]) == 36 and way[0].count("-") == 4:
            raise refuse("is in the worker's storage, which holds the tables of other runs.")


@asynccontextmanager
async def _bucket(place: Place) -> AsyncIterator[S3Store]:
    from perdure.store.objects.s3 import S3Store

    store = S3Store(f"s3://{place.bucket}")
    try:
        yield store
    finally:
        await store.close()


async def obtain(place: Place, spare: Path) -> Path:
    """A path on this machine that has the file's content: its own, or `spare`."""
    missing = StepError(f"There is no file {place.given}.", code="NOT_FOUND")
    if place.bucket:
        try:
            async with _bucket(place) as store, aclosing(store.stream("/".join(place.parts))) as chunks:
                with spare.open("wb") as file:
                    async for chunk in chunks:
                        file.write(chunk)
        except Damaged:
            raise missing from None
        return spare
    if not place.path.is_file():
        raise missing
    if set("*?[\\") & set(str(place.path)):  # DuckDB would take it for a pattern, and read other files
        return await asyncio.to_thread(shutil.copyfile, place.path, spare)
    return place.path


async def publish(source: Path, place: Place) -> None:
    if place.bucket:
        async with _bucket(place) as store:
            await store.upload("/".join(place.parts), source)
    else:
        attempt = current_attempt()
        writer = attempt.execution.derive(attempt.key) if attempt else os.urandom(8).hex()
        await asyncio.to_thread(_replace, source, place.path, writer)


def _replace(source: Path, path: Path, writer: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    stem = "." + blake2b(os.fsencode(writer + path.name), digest_size=8).hexdigest()
    for leftover in path.parent.glob(f"{stem}-*.partial"):  # of an attempt that was killed
        leftover.unlink(missing_ok=True)
    partial = path.with_name(f"{stem}-{os.urandom(4).hex()}.partial")
    try:
        shutil.copyfile(source, partial)
        fsync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    fsync(path.parent)
