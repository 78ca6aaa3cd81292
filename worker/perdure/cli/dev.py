"""`perdure dev`: a database, a worker that reloads, and a link that signs in to its web page."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import click

from perdure.cli import database, worker
from perdure.cli.terminal import say
from perdure.model.errors import InvalidInput, NotFound, Unavailable

if TYPE_CHECKING:
    import socket

_PORT = 8787


@click.command
@worker.worker_options
def dev(database_url: str | None, **flags: Any) -> None:
    """Run a database and a worker that reloads when you edit the app.

    Without --http it serves on 127.0.0.1:8787, or on a free port if that is taken.
    """
    from dataclasses import replace

    from perdure.daemon.lifetime import until_signalled
    from perdure.daemon.reloading import serve_and_reload

    with database.named_or_embedded(database_url) as url:
        given = worker.configure(database_url=url, reloads=True, **flags)
        listener = given.http or _listen()
        if given.migrate:
            database.apply_migrations(url)
        if not database_url:
            say(f"The embedded Postgres is at {url}")
        with _signed_in(url, listener):
            until_signalled(lambda stop: serve_and_reload(replace(given, http=listener), stop))


def _listen() -> socket.socket:
    from perdure.daemon.listeners import listen_on

    try:
        return listen_on(("127.0.0.1", _PORT), "--http")
    except InvalidInput:
        return listen_on(("127.0.0.1", 0), "--http")


@contextmanager
def _signed_in(url: str, listener: socket.socket) -> Iterator[None]:
    """Prints a link that signs in as an admin for as long as this lasts."""
    from perdure.client.session import system_user
    from perdure.client.sync import SyncClient

    host, port = listener.getsockname()[:2]
    host = "127.0.0.1" if host in ("0.0.0.0", "::") else host
    address = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    os.environ.setdefault("PERDURE_PUBLIC_URL", address)

    name = f"{system_user()} (dev, port {port})"
    with SyncClient(url) as client:
        with suppress(NotFound):
            client.revoke_token(name)  # left by one that was killed
        # A browser sends no fragment, so the token reaches no log.
        say(f"Open the web page: {address}/#token={client.create_token(name, role='admin').token}")
    try:
        yield
    finally:
        with suppress(NotFound, Unavailable), SyncClient(url) as client:
            client.revoke_token(name)
