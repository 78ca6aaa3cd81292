"""$TRIGGERS gives each flow's Poll, Feed or Email, since only a test knows its servers' ports."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from perdure import flow, lifespan, secret, step
from perdure.model.triggers import parse_trigger
from tests.support.effects import blocking_gate, is_open


def note(name, pid):
    (Path(os.environ["EFFECTS"]) / f"{name}-{pid}").touch()


@lifespan
def noting():
    yield
    if "perdure.triggers.poll_process" in sys.orig_argv:
        note("ended", os.getpid())


@dataclass
class Place:
    page: int


@step
async def count(cursor: Place | None):
    page = cursor.page if cursor else 0
    return (["same", "same", page], Place(page + 1)) if page < 3 else ([], cursor)


@step
def held(cursor):
    if cursor is None:
        note("held", os.getpid())
        blocking_gate("held")
    return [] if cursor else ["only"], "done"


@step
def unruly(cursor):
    if not is_open("abort"):
        note("sleeper", subprocess.Popen(["sleep", "300"]).pid)
        time.sleep(9999)
    if not is_open("raise"):
        os._exit(3)
    if not is_open("behave"):
        print("the key is", secret("POLL_SECRET").reveal())
        raise ValueError(f"bad key {secret('POLL_SECRET').reveal()}")
    return [{"id": 1}], None


for name, spec in json.loads(os.environ.get("TRIGGERS", "{}")).items():

    @flow(name=name, trigger=parse_trigger({"every": 0.1} | spec), max_runs_per_minute=1 if name == "fragile" else None)
    async def watcher(items=None, subject=None):
        return subject if items is None else items
