"""A steady load with retention on, to see whether anything grows that should not."""

import asyncio
import time
from contextlib import closing, suppress

import psutil

from tests.chaos.load import Load
from tests.chaos.stage import APP
from tests.chaos.users import KINDS
from tests.support.cluster import Cluster
from tests.support.effects import Effects
from tests.support.replication import Node
from tests.support.waiting import PATIENCE

_EVERY = 10
_SIZE = """
SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relnamespace = 'perdure'::regnamespace AND relkind = 'r'
"""
# How much the peak of the last third may exceed that of the middle one. The first third is for warming up.
# Tables and the number of executors move in steps: with each autovacuum, and with each burst.
ALLOWED = {
    "daemons, MB": 0.05,
    "largest executor, MB": 0.10,
    "daemons' descriptors": 0.15,
    "most descriptors of an executor": 0.15,
    "tables and indexes, MB": 0.15,
    "rows in perdure.runs": 0.15,
}


async def _sample(cluster):
    daemons, children = [], []
    for worker in cluster.workers:
        for process in worker.family():
            with suppress(psutil.Error):
                reading = process.memory_info().rss / 1e6, process.num_fds()
                if process.pid == worker.pid:
                    daemons.append(reading)
                elif process.ppid() != worker.pid:
                    children.append(reading)
    figures = (
        sum(memory for memory, _ in daemons),
        max((memory for memory, _ in children), default=0),
        sum(descriptors for _, descriptors in daemons),
        max((descriptors for _, descriptors in children), default=0),
        float(await cluster.sql(_SIZE)) / 1e6,
        await cluster.sql("SELECT count(*) FROM perdure.runs"),
    )
    return dict(zip(ALLOWED, figures, strict=True))


async def soak(folder, *, minutes, rate, retention, report):
    """Returns what is wrong: the figures that grew, the runs that did not end as they should, and logged errors."""
    with closing(Node(folder / "postgres")) as node:
        cluster = Cluster(node.start().create_database(), folder, Effects(folder / "effects"))
        try:
            await asyncio.gather(*(cluster.worker(APP, "--slots", 8, "--retention", retention) for _ in range(2)))
            load, samples, end = Load(cluster, seed=1), [], time.monotonic() + 60 * minutes
            await load.prepare()
            loading = asyncio.create_task(load.keep_up(rate, lambda: time.monotonic() < end))
            while not (await asyncio.wait([loading], timeout=_EVERY))[0]:
                samples.append(await _sample(cluster))
                if len(samples) % 6 == 0:
                    report("  ".join(f"{name}: {value:,.1f}" for name, value in samples[-1].items()))
            await loading
            if failures := await load.drain(PATIENCE):
                raise failures[0]
        finally:
            for worker in cluster.workers:
                worker.destroy()
            await cluster.client.close()
    astray = [order for order in load.orders if not _ended_rightly(order)]
    report(f"\n{len(load.orders):,} runs, of which {len(astray)} did not end as they should")
    errors = [event for worker in cluster.workers for event in worker.events() if event["level"] == "error"]
    report(f"{len(errors)} errors in the daemons' logs")
    return _growing(samples, report) + astray + errors


def _ended_rightly(order):
    run = order.first_seen_finished
    return run and (order.cancelled or (run.error and run.error.code) == KINDS[order.flow].fails_with)


def _growing(samples, report):
    third, growing = len(samples) // 3, []
    report(f"{'peak':32}{'first third':>14}{'middle third':>14}{'last third':>14}")
    for name, allowed in ALLOWED.items():
        parts = samples[:third], samples[third:-third], samples[-third:]
        first, middle, last = (max(sample[name] for sample in part) for part in parts)
        flat = last <= middle * (1 + allowed)
        report(f"{name:32}{first:14,.1f}{middle:14,.1f}{last:14,.1f}  {'flat' if flat else 'GROWING'}")
        growing += [] if flat else [name]
    return growing
