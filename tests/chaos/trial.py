"""One chaos run from start to verdict."""

import asyncio
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

import psutil

import perdure
from perdure.model.entries import decode_entries
from tests.chaos.app import schedule_of
from tests.chaos.checker import Evidence, judge
from tests.chaos.faults import Faults
from tests.chaos.load import Load, insist, whole_info
from tests.chaos.stage import staged
from tests.support.waiting import PATIENCE

_PATIENT_RUNS = 10
# A run's last commit replaces its log with the owner's own copy, which wipes out whatever an old epoch slipped in.
# So appends are copied as they happen. The writer has locked the run's row, so its epoch cannot change meanwhile.
_COPY_APPENDS = """
CREATE TABLE appends (run text, epoch int, entries int, data bytea);
CREATE FUNCTION copy_append() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO public.appends
    SELECT id, epoch, NEW.entries, NEW.data FROM perdure.runs WHERE id = NEW.run_id AND epoch > 1;
    RETURN NULL;
END $$;
CREATE TRIGGER copy_append AFTER INSERT ON perdure.journal FOR EACH ROW EXECUTE FUNCTION copy_append()
"""


@dataclass
class Verdict:
    figures: dict
    faults: Counter
    breaches: dict  # by promise
    evidence: Evidence = field(repr=False)

    @property
    def broken(self):
        return [promise for promise, breaches in self.breaches.items() if breaches]

    def __str__(self):
        lines = [f"{count:>9,}  {name}" for name, count in self.figures.items()]
        lines += [f"{count:>18,}  {name.replace('_', ' ')}" for name, count in sorted(self.faults.items())]
        for promise, breaches in self.breaches.items():
            lines.append(f"{f'BROKEN {len(breaches):,}x' if breaches else 'kept':>9}  {promise.replace('_', ' ')}")
            lines += [f"{'':11}- {breach}" for breach in breaches[:3]]
        return "\n".join(lines)


async def trial(folder, *, seed, runs, faults, rate, pause=0.7, patience=PATIENCE, report=lambda line: None):
    """Load and faults go on until there have been enough of both. A run is stuck once none ends for `patience`."""
    async with staged(folder) as stage:
        load = Load(stage.cluster, seed, lambda: stage.newest_release)
        dealer, began = Faults(stage, seed, pause), time.monotonic()
        async with stage.cluster.connection() as connection:
            await connection.execute(_COPY_APPENDS)
        await load.prepare()
        patient = [await load.start("patient") for _ in range(_PATIENT_RUNS)]

        def more_load_is_due():
            return load.started < runs and load.stuck_for() < patience

        dealing = asyncio.create_task(dealer.deal(faults, more_load_is_due))
        loading = asyncio.create_task(load.keep_up(rate, lambda: not dealing.done()))
        while not (await asyncio.wait([dealing], timeout=15))[0]:
            report(f"{time.monotonic() - began:5.0f} s: {load.started:,} runs, {dealer.struck.total():,} faults")
        await asyncio.gather(dealing, loading)
        await asyncio.gather(*(host.up() for host in stage.hosts))
        await _drop_the_schedule(stage)
        await load.drain(patience)
        stale_schedules = await _let_ticks_end(stage.client, patience)

        idle = [await whole_info(order.run) for order in patient]
        leases = sum(worker.leases for worker in await insist(stage.client.workers))
        await _wake(load, patient, patience)
        seconds = time.monotonic() - began
        evidence = await _gather(stage, load, idle, leases, stale_schedules)
    # The engine recovers even from a bug of its own, so the promises alone would not show one.
    errors = [
        event
        for worker in stage.cluster.workers
        for event in worker.events()
        if event["level"] == "error" and not _is_provoked(event, starved=worker in stage.starved)
    ]
    breaches = judge(evidence) | {"no_daemon_logs_an_error": [str(error)[-500:] for error in errors]}
    return Verdict(_figures(evidence, dealer, seconds), dealer.struck, breaches, evidence)


def _is_provoked(error, *, starved):
    if error["event"] == "run cannot go on":
        return 'It has no argument "option_' in error["reason"]  # an older build passes it on
    # The fault that kills executors may hit one that is just starting.
    return error["event"] == "cannot start an executor" and (starved or "signal SIGKILL" in error["error"])


async def _drop_the_schedule(stage):
    """A last deploy reaches one host, and takes what rollbacks have left waiting. Then a stray old replica starts."""
    release = next(release for release in count(stage.newest_release) if not schedule_of(release))
    await stage.hosts[0].deploy(release)
    await stage.hosts[1].deploy(1)


async def _let_ticks_end(client, patience):
    """Returns the schedules that are still there."""
    deadline, unfinished = time.monotonic() + patience, ["pending", "running", "waiting", "paused"]
    while True:
        schedules = await insist(client.triggers)
        busy = schedules or await insist(lambda: client.runs(flow="ticker", status=unfinished))
        if not busy or time.monotonic() > deadline:
            return schedules
        await asyncio.sleep(0.2)


async def _wake(load, orders, patience):
    for order in orders:
        await insist(lambda order=order: order.run.signal("wake"))
    with suppress(TimeoutError):
        async with asyncio.timeout(patience):
            await asyncio.gather(*map(load.await_end, orders))


async def _gather(stage, load, idle, leases, stale_schedules):
    # A finished run must refuse these, or else it differs from how it was first seen.
    for order in load.orders[::10]:
        for meddle in (order.run.cancel, order.run.pause, order.run.resume) if order.first_seen_finished else ():
            with suppress(perdure.Refused):
                await insist(meddle)
    runs, before = {}, None
    while page := await stage.client.runs(before=before, limit=500):
        infos = await asyncio.gather(*(whole_info(stage.client.run(run.id)) for run in page))
        runs |= {info.id: info for info in infos}
        before = page[-1].id
    async with stage.cluster.connection() as connection:
        ledger = [tuple(row) for row in await connection.fetch("SELECT * FROM ledger")]
        appends = [
            (run, epoch, {entry.epoch for entry in decode_entries(entries, data)})
            for run, epoch, entries, data in await connection.fetch("SELECT * FROM appends")
        ]
    executions = stage.effects.all()
    deaths = [worker.output[-500:] for worker in stage.deaths]
    survivors = _survivors(stage, executions)
    return Evidence(load.orders, runs, executions, ledger, idle, leases, deaths, survivors, appends, stale_schedules)


def _survivors(stage, executions):
    """Executors that are still there, and belong to no daemon at work."""
    found = []
    # Ids are reused in a long run, also by daemons and their threads, which psutil would take for processes.
    daemons = {host.worker.pid for host in stage.hosts}
    for pid in {execution.pid for execution in executions} & set(psutil.pids()) - daemons:
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            ours = process.environ().get("EFFECTS") == str(stage.effects.folder)
            ancestors = {parent.pid for parent in process.parents()}
            if ours and not ancestors & daemons and process.is_running():
                found.append(pid)
    return found


def _figures(evidence, dealer, seconds):
    claims = [claim for run in evidence.runs.values() for claim in run.claims]
    attempts = {(execution.run, execution.step, execution.attempt) for execution in evidence.executions}
    return {
        "seconds": round(seconds),
        "runs started": len(evidence.orders),
        "runs in all": len(evidence.runs),
        "steps completed": len(evidence.logged),
        "steps repeated that were in flight": len(evidence.executions) - len(attempts),
        "transactions committed": len(evidence.ledger),
        "runs that continued a chain": sum(bool(run.continued_as) for run in evidence.runs.values()),
        "runs that a schedule started": sum(run.flow == "ticker" for run in evidence.runs.values()),
        "claims": len(claims),
        "claims passed on to another build": sum(claim.ended in ("diverged", "deferred") for claim in claims),
        "leases expired": sum(claim.ended == "lease_expired" for claim in claims),
        "faults": dealer.struck.total(),
    }
