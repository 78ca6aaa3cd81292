"""What all the flows are made of.

Every execution of a step makes a fresh token, records it beside the tokens that it was given, and returns it.
So the record shows which execution's result each later step acted on, and a run's output leads back to them all.
"""

import asyncio
import os
import random
import secrets
from functools import partial
from itertools import count

from perdure import flow, step
from perdure.engine.scope import current
from tests.support.effects import effect

RELEASE = int(os.environ.get("CHAOS_RELEASE", "1"))
SIGNALS = 4
_numbers = count(RELEASE)


def ordinary(body=None, **options):
    """As `flow`. Every other one shares processes, and each release swaps the halves."""
    if body is None:
        return partial(ordinary, **options)
    return flow(isolation="shared" if next(_numbers) % 2 else "process", **options)(body)


def execution(name, after, lasts=0.0, **more):
    token = f"token-{secrets.token_hex(6)}"
    effect(name, token=token, after=after, lasts=lasts, shared=current.get().execution.run.shared, **more)
    return token


async def work(name, after, longest, **more):
    token = execution(name, after, lasts := random.uniform(0, longest), **more)
    await asyncio.sleep(lasts)
    return token


@step
async def link(after: list[str], longest: float = 0.02, version: int | None = None, slept: float = 0) -> str:
    return await work("link", after, longest, version=version, slept=slept)


async def walk(steps, *after, **options):
    for _ in range(steps):
        after = [await link(list(after), **options)]
    return after[0]
