"""Starts runs in every way that Django code reaches a client. Only keys that begin with "kept" are committed."""

import asyncio
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import django
import psycopg2.extensions
from asgiref.sync import async_to_sync
from django.conf import settings
from django.db import connection, connections, transaction

import perdure

if sys.argv[1] == "psycopg2":
    sys.modules["psycopg"] = None  # Django takes the newer driver if it can
given = psycopg2.extensions.parse_dsn(os.environ["PERDURE_DATABASE_URL"])
database = {"ENGINE": "django.db.backends.postgresql", "NAME": given.pop("dbname"), "OPTIONS": given}
settings.configure(DATABASES={"default": database, "other": dict(database)})
django.setup()

blocking, client = perdure.SyncClient(), perdure.Client()


@perdure.flow
async def ship() -> None: ...


@perdure.flow
async def refund() -> None: ...


@contextmanager
def rolled_back(alias="default"):
    with suppress(ZeroDivisionError), transaction.atomic(alias):
        yield
        raise ZeroDivisionError


async def looked_up_in_a_coroutine(key, alias):
    await client.start(ship(), key=key, connection=connections[alias])


WAYS = {
    "sync": lambda key: blocking.start(ship(), key=key, connection=connection),
    "alias": lambda key: blocking.start(ship(), key=key, connection=connections["default"]),
    "asgiref": lambda key: async_to_sync(client.start)(ship(), key=key, connection=connection),
    "asgiref-alias": lambda key: async_to_sync(client.start)(ship(), key=key, connection=connections["default"]),
    "asgiref-inside": lambda key: async_to_sync(looked_up_in_a_coroutine)(key, "default"),
    "asyncio": lambda key: asyncio.run(client.start(ship(), key=key, connection=connection)),
    "asyncio-alias": lambda key: asyncio.run(client.start(ship(), key=key, connection=connections["default"])),
    "asyncio-inside": lambda key: asyncio.run(looked_up_in_a_coroutine(key, "default")),
}

for name, start in WAYS.items():
    with rolled_back():
        start(f"undone-{name}")
    with transaction.atomic():
        start(f"kept-{name}")
        with rolled_back():
            start(f"undone-nested-{name}")
        with suppress(perdure.Refused):
            blocking.start(refund(), key=f"kept-{name}", connection=connection)
    start(f"kept-autocommit-{name}")

with rolled_back("other"):
    asyncio.run(looked_up_in_a_coroutine("undone-other", "other"))


def contend(_):
    with transaction.atomic():
        run = blocking.start(ship(), key="kept-contended", connection=connection)
        blocking.runs()
    connection.close()
    return run.id


with ThreadPoolExecutor(4) as threads:
    assert len(set(threads.map(contend, range(8)))) == 1
print(connection.Database.__name__, 2 * len(WAYS) + 1)
