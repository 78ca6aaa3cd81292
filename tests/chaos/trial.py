"""One chaos run from start to verdict."""

import asyncio
import math
import time
import traceback
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

import psutil

import perdure
from perdure.model.entries import decode_entries
from tests.chaos.checker import judge
from tests.chaos.checks.evidence import Evidence
from tests.chaos.faults import KINDS, Faults
from tests.chaos.flows.plain import CARGO
from tests.chaos.flows.releases import schedule_of
from tests.chaos.load import Load
from tests.chaos.orders import insist, whole_info
from tests.chaos.stage import staged
from tests.chaos.users import FLOWS
from tests.support.waiting import PATIENCE

_PATIENT_RUNS = 10
# A run's last commit replaces its log with the owner's own copy, which wipes out whatever an old epoch slipped in.
# So appends are copied as they happen. The writer has locked the run's row, so its epoch cannot change meanwhile.
_COPY_APPENDS = """
CREATE TABLE appends (run text, epoch int, entries int, data bytea, commit bigint DEFAULT txid_current());
CREATE FUNCTION copy_append() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO public.appends
    SELECT id, epoch, NEW.entries, NEW.data FROM perdure.runs WHERE id = NEW.run_id AND epoch > 1;
    RETURN NULL;
END $$;
CREATE TRIGGER copy_append AFTER INSERT ON perdure.journal FOR EACH ROW EXECUTE FUNCTION copy_append()
"""
_NOTE_LARGE_WRITES = f"""
CREATE TABLE large_writes (run text, commit bigint DEFAULT txid_current());
CREATE FUNCTION note_large_write() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO public.large_writes VALUES (NEW.parent_id);
    RETURN NULL;
END $$;
CREATE TRIGGER note_large_write AFTER INSERT ON perdure.runs FOR EACH ROW WHEN (length(NEW.input) > {CARGO})
EXECUTE FUNCTION note_large_write()
"""
_HELD_UP = "SELECT DISTINCT l.run, a.run FROM large_writes l JOIN appends a USING (commit) WHERE a.run <> l.run"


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


async def trial(
    folder, *, seed, runs, faults, rate, pause=0.7, at_once=3, minutes=math.inf, patience=PATIENCE, flows=FLOWS,
    kinds=KINDS, report=lambda line: None,
):  # fmt: skip
    """Load and faults go on until there have been enough of both. A run is stuck once none ends for `patience`."""
    async with staged(folder) as stage:
        load = Load(stage.cluster, seed, lambda: stage.newest_release, stage.wanted)
        dealer, began = Faults(stage, seed, pause, at_once, kinds), time.monotonic()
        async with stage.cluster.connection() as connection:
            await connection.execute(f"{_COPY_APPENDS}; {_NOTE_LARGE_WRITES}")
        await load.prepare()
        patient = [await load.user("patient").start() for _ in range(_PATIENT_RUNS)]

        def in_time():
            return time.monotonic() < began + 60 * minutes

        def more_is_due():
            more_load = len(load.orders) < runs and load.stuck_for() < patience
            return (more_load or dealer.dealt < faults) and in_time()

        dealing = asyncio.create_task(dealer.deal(more_is_due))
        loading = asyncio.create_task(load.keep_up(rate, lambda: in_time() and not dealing.done(), flows))
        loading.add_done_callback(lambda _: dealer.call_off())
        while not (await asyncio.wait([dealing], timeout=15))[0]:
            report(f"{time.monotonic() - began:5.0f} s: {len(load.orders):,} runs, {dealer.struck.total():,} faults")
        await asyncio.gather(dealing, loading)
        await asyncio.gather(*(host.up() for host in stage.hosts))
        await _drop_the_schedule(stage)
        failures = await load.drain(patience)
        stale_schedules = await _let_the_rest_end(stage.client, patience)

        idle = [await whole_info(order.run) for order in patient]
        leases = sum(worker.leases for worker in await insist(stage.client.workers))
        await _wake(patient, patience)
        seconds = time.monotonic() - began
        evidence = await _gather(stage, load, idle, leases, stale_schedules)
    # The engine recovers even from a bug of its own, so the promises alone would not show one.
    errors = [
        event
        for worker in stage.cluster.workers
        for event in worker.events()
        if event["level"] == "error" and not _is_provoked(event, starved=worker in stage.starved)
    ]
    breaches = judge(evidence) | {
        "no_daemon_logs_an_error": [f"{error['event']}: {str(error)[-500:]}" for error in errors],
        "no_user_gets_an_unexpected_error": ["".join(traceback.format_exception(error))[-1500:] for error in failures],
    }
    return Verdict(_figures(evidence, dealer, seconds), dealer.struck, breaches, evidence)


def _is_provoked(error, *, starved):
    # The fault that kills executors may hit one that is just starting.
    return error["event"] == "cannot start an executor" and (starved or "signal SIGKILL" in error["error"])


async def _drop_the_schedule(stage):
    """A last deploy reaches one host, and takes what rollbacks have left waiting. Then a stray old replica starts."""
    release = next(release for release in count(stage.newest_release) if not schedule_of(release))
    await stage.hosts[0].deploy(release)
    await stage.hosts[1].deploy(1)


async def _let_the_rest_end(client, patience):
    """Waits for the runs that no user waits for, such as a schedule's. Returns the schedules that are still there."""
    deadline, unfinished = time.monotonic() + patience, ["pending", "running", "waiting", "paused"]
    while True:
        schedules = await insist(client.triggers)
        busy = schedules or any(run.flow != "patient" for run in await insist(client.runs, status=unfinished))
        if not busy or time.monotonic() > deadline:
            return schedules
        await asyncio.sleep(0.2)


async def _wake(orders, patience):
    for order in orders:
        await insist(order.run.signal, "wake")
    with suppress(TimeoutError):
        async with asyncio.timeout(patience):
            await asyncio.gather(*(order.see_end() for order in orders))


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
            for run, epoch, entries, data in await connection.fetch("SELECT run, epoch, entries, data FROM appends")
        ]
        held_up = [tuple(row) for row in await connection.fetch(_HELD_UP)]
    effects = stage.effects.all()
    return Evidence(
        orders=load.orders,
        runs=runs,
        executions=[effect for effect in effects if effect.name != "piece"],
        pieces=[effect for effect in effects if effect.name == "piece"],
        ledger=ledger,
        idle=idle,
        leases_when_idle=leases,
        deaths=[worker.output[-500:] for worker in stage.deaths],
        survivors=_survivors(stage, effects),
        appends=appends,
        held_up=held_up,
        disturbances=stage.disturbances,
        stale_schedules=stale_schedules,
    )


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
        "steps begun in shared processes": sum(execution.shared for execution in evidence.executions),
        "steps repeated that were in flight": len(evidence.executions) - len(attempts),
        "transactions committed": len(evidence.ledger),
        "runs that continued a chain": sum(bool(run.continued_as) for run in evidence.runs.values()),
        "runs that a schedule started": sum(run.flow == "ticker" for run in evidence.runs.values()),
        "claims": len(claims),
        "claims passed on to another build": sum(claim.ended in ("diverged", "deferred") for claim in claims),
        "leases expired": sum(claim.ended == "lease_expired" for claim in claims),
        "evictions": sum(claim.ended == "evicted" for claim in claims),
        "claims that had to outlast a cut or a restart": sum(len(one.claims) for one in evidence.disturbances),
        "faults": dealer.struck.total(),
    }
