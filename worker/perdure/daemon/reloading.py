"""For development: a daemon that is replaced whenever the app's source changes."""

from __future__ import annotations

import asyncio
import logging
import os
from collections.abc import Collection
from contextlib import aclosing
from pathlib import Path

import watchfiles

from perdure.daemon.lifetime import first_of, started
from perdure.daemon.settings import Settings
from perdure.daemon.telemetry.logging import log
from perdure.model.errors import AppError

_LOOK_ANYWAY_MS = 2000

Stamps = dict[str, tuple[int, int] | None]


async def serve_and_reload(settings: Settings, stop: asyncio.Event) -> None:
    logging.getLogger("watchfiles").setLevel(logging.WARNING)
    files = {os.path.abspath(app) for app in settings.apps if app.endswith(".py")}
    while not stop.is_set():
        # Read before the import, so that an edit made during it is not missed.
        before = _stamps(files)
        try:
            async with started(settings, stop) as daemon:
                files.update(daemon.manifest.files)
                await daemon.serve(first_of(stop.wait(), _change(_stamps(files) | before)))
        except AppError as error:
            log.error("cannot load the app; waiting for an edit", error=str(error))
            # What is broken may be a module that was never loaded.
            folders = {Path.cwd(), *(Path(file).parent for file in files)}
            nearby = [str(p) for folder in folders for pattern in ("*.py", "*/*.py") for p in folder.glob(pattern)]
            await first_of(stop.wait(), _change(_stamps([*nearby, *map(str, folders)]) | before))


async def _change(known: Stamps) -> None:
    """Returns once a file differs from its stamp."""
    changes = watchfiles.awatch(
        # Folders, since an editor may save by replacing the file.
        *filter(os.path.isdir, {os.path.dirname(os.path.realpath(file)) for file in known}),
        recursive=False,
        watch_filter=lambda _, path: path.endswith(".py") or path in known,
        ignore_permission_denied=True,
        # No event tells of an edit made before the watch began, or on some shared volumes.
        rust_timeout=_LOOK_ANYWAY_MS,
        yield_on_timeout=True,
    )
    async with aclosing(changes):
        async for _ in changes:
            if _stamps(known) != known:
                break
    log.info("the app changed; reloading")


def _stamps(files: Collection[str]) -> Stamps:
    return {file: _stamp(file) for file in files}


def _stamp(file: str) -> tuple[int, int] | None:
    try:
        found = os.stat(file)
    except OSError:
        return None
    return found.st_mtime_ns, found.st_size
