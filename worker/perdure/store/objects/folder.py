"""Objects as files in a folder that every worker can reach."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote

from perdure.model.errors import InvalidInput, Unavailable
from perdure.store.disk import fsync
from perdure.store.objects.base import PAGE, Listed, checked_name, checked_prefix, missing, round_trip

T = TypeVar("T")

_PATIENCE = 120  # seconds: a network mount can hang for ever


class FolderStore:
    """`file:///absolute/path`, or `file://./relative/path` from the current folder."""

    def __init__(self, url: str) -> None:
        self._root = _parse(url)
        self.url = self._root.as_uri()

    async def put(self, name: str, data: bytes) -> None:
        await self._in_thread(f"write {name} to", lambda: self._write(name, data))

    async def get(self, name: str) -> bytes:
        return await self.read(name, 0, -1)

    async def put_stream(self, name: str, chunks: AsyncIterator[bytes]) -> None:
        action, unfinished = f"write {name} to", f"{name}.partial"
        await self.put(unfinished, b"")
        try:
            async for chunk in chunks:
                await self._in_thread(action, partial(_append, self._root / unfinished, chunk))
            await self._in_thread(action, partial(_finish, self._root / unfinished, self._root / name))
        except Exception:
            with suppress(Unavailable):
                await self.delete([unfinished])
            raise

    async def read(self, name: str, offset: int, size: int) -> bytes:
        return await self._in_thread(f"read {name} from", lambda: self._read(name, offset, size))

    async def delete(self, names: Sequence[str]) -> None:
        await self._in_thread("delete from", lambda: self._remove(names))

    async def list(self, prefix: str) -> AsyncIterator[Listed]:
        walk = self._walk(self._root / checked_prefix(prefix))
        while page := await self._in_thread("list", lambda: tuple(islice(walk, PAGE))):
            for found in page:
                yield found

    async def check(self) -> None:
        await round_trip(self)

    async def close(self) -> None:
        pass

    async def _in_thread(self, action: str, work: Callable[[], T]) -> T:
        try:
            async with asyncio.timeout(_PATIENCE):
                return await asyncio.to_thread(work)
        except OSError as error:
            cause = str(error) or f"no answer in {_PATIENCE} s"
            raise Unavailable(
                f"Cannot {action} {self.url}: {cause}. "
                "Check that the folder is mounted, has room and is writable by this user."
            ) from error

    def _write(self, name: str, data: bytes) -> None:
        path = self._root / checked_name(name)
        _make_root(self._root)
        for retries_left in reversed(range(10)):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                _write_file(path, data)
                break
            except (FileNotFoundError, FileExistsError):  # a delete removed the folder while it was empty
                if not retries_left:
                    raise
        # Also the folders that were there: whoever made them may not have synced them yet.
        for folder in Path(name).parents:
            fsync(self._root / folder)

    def _read(self, name: str, offset: int, size: int) -> bytes:
        try:
            with (self._root / checked_name(name)).open("rb") as file:
                file.seek(offset)
                return file.read(size)
        except FileNotFoundError:
            self._root.stat()  # without its root the store is absent, not damaged
            raise missing(self.url, name) from None

    def _walk(self, folder: Path) -> Iterator[Listed]:
        """It includes what a killed writer left half written, so that this can be deleted too."""
        self._root.stat()
        with suppress(FileNotFoundError), os.scandir(folder) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    yield from self._walk(Path(entry))
                    continue
                with suppress(FileNotFoundError):
                    written_at = datetime.fromtimestamp(entry.stat().st_mtime, UTC)
                    yield Listed(str(Path(entry).relative_to(self._root)), written_at)

    def _remove(self, names: Sequence[str]) -> None:
        for name in names:
            (self._root / checked_name(name)).unlink(missing_ok=True)
            with suppress(OSError):  # not empty yet
                for folder in Path(name).parents[:-1]:
                    (self._root / folder).rmdir()


def _parse(url: str) -> Path:
    scheme, _, rest = url.partition("://")
    path = unquote(rest, errors="surrogateescape")
    if path.startswith("localhost/"):
        path = path.removeprefix("localhost")
    if scheme.lower() != "file" or not path or "\0" in path or path.split("/")[0] not in ("", ".", ".."):
        raise InvalidInput(f"Expected file:///absolute/path or file://./relative/path, got {url!r}.")
    # Links are left as they are: another machine may point the same link elsewhere.
    return Path("/" + os.path.abspath(path).lstrip("/"))


def _make_root(folder: Path) -> None:
    if not folder.is_dir():
        _make_root(folder.parent)
        folder.mkdir(exist_ok=True)
        fsync(folder.parent)


def _write_file(path: Path, data: bytes) -> None:
    unfinished = path.with_name(f".{os.urandom(8).hex()}.partial")
    try:
        with unfinished.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    except OSError:
        unfinished.unlink(missing_ok=True)
        raise


def _append(path: Path, data: bytes) -> None:
    with path.open("r+b") as file:  # "ab" would begin a new file if this one had been deleted
        file.seek(0, os.SEEK_END)
        file.write(data)


def _finish(unfinished: Path, path: Path) -> None:
    fsync(unfinished)
    unfinished.replace(path)
    fsync(path.parent)
