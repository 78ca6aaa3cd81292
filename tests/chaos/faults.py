"""The faults, and the seeded order in which they are dealt. Faults with different targets overlap."""

import asyncio
import random
import resource
import time
from collections import Counter
from contextlib import suppress

import psutil

from tests.chaos.disturbances import healthy_worker_cut, postgres_stopped_hard
from tests.chaos.stage import BANDWIDTH, LEASE, ROLE

_MISSED = "missed"  # a fault that found nothing to hit is not counted


def _past_the_lease(chance):
    return asyncio.sleep(LEASE * chance.uniform(1.1, 1.8))


async def daemon_killed(stage, host, chance):
    await host.restart(gently=False)


async def executors_killed(stage, host, chance):
    executors = [process for process in host.worker.family() if _is_executor(process, host.worker)]
    for executor in chance.sample(executors, (len(executors) + 1) // 2):
        with suppress(psutil.NoSuchProcess):
            executor.kill()
    return None if executors else _MISSED


def _is_executor(process, worker):
    with suppress(psutil.NoSuchProcess):
        return "perdure.executor.forkserver" in process.cmdline() and process.ppid() != worker.pid
    return False


async def descriptors_run_out(stage, host, chance):
    """The daemon keeps those that it has, and can open none: not to the database, to S3 or to a new executor."""
    limits = resource.prlimit(host.worker.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(host.worker.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    await _starve(stage, host, chance)
    resource.prlimit(host.worker.pid, resource.RLIMIT_NOFILE, limits)


async def processes_run_out(stage, host, chance):
    host.no_forks.touch()
    await _starve(stage, host, chance)
    host.no_forks.unlink()


async def _starve(stage, host, chance):
    stage.starved.add(host.worker)
    await executors_killed(stage, host, chance)  # so that it needs new ones
    await _past_the_lease(chance)


async def machine_frozen(stage, host, chance):
    host.worker.freeze()
    await _past_the_lease(chance)
    host.worker.thaw()


async def daemon_frozen(stage, host, chance):
    host.worker.freeze(executors=False)
    await _past_the_lease(chance)
    host.worker.thaw()


async def clock_skewed(stage, host, chance):
    # Hundreds of leases, yet within the quarter of an hour that S3 allows a signature.
    host.skew = chance.choice([-600, 600])
    await host.restart(gently=True)


async def connections_cut(stage, host, chance):
    for relay in host.relays:
        relay.cut()
    await asyncio.sleep(chance.uniform(0, LEASE))
    for relay in host.relays:
        relay.mend()


async def connections_half_open(stage, host, chance):
    """They stay silent until both ends' keepalives would have given up."""
    for relay in host.relays:
        relay.stall()
    await _past_the_lease(chance)
    for relay in host.relays:
        relay.mend()


async def cut_off_unawares(stage, host, chance):
    """Postgres sees the connections close and the daemon does not, so its runs move while its leases seem good."""
    for relay in host.relays:
        relay.cut_far_side(new_ones=True)
    await _past_the_lease(chance)
    for relay in host.relays:
        relay.resume()


async def network_partitioned(stage, host, chance):
    """When it heals, commits that were sent before the lease ran out arrive after the takeover."""
    for relay in host.relays:
        relay.stall(new_ones=True)
    await _past_the_lease(chance)
    for relay in host.relays:
        relay.resume()


async def link_slowed(stage, host, chance):
    """A large write then takes longer than a small commit is given."""
    for relay in host.relays:
        relay.throttle(150_000)
    await _past_the_lease(chance)
    for relay in host.relays:
        relay.throttle(BANDWIDTH)


async def commit_answer_lost(stage, host, chance):
    return await _lose_answer(host, b"token-")


async def transaction_answer_lost(stage, host, chance):
    stage.wanted += ["banker"] * len(stage.hosts)
    return await _lose_answer(host, b"; COMMIT")


async def _lose_answer(host, marker):
    traps, deadline = [relay.lose_answer(marker) for relay in host.relays], time.monotonic() + 2 * LEASE
    while not any(trap.is_set() for trap in traps) and time.monotonic() < deadline:
        await asyncio.sleep(0.02)
    for relay in host.relays:
        relay.lose_answer(None)
    return None if any(trap.is_set() for trap in traps) else _MISSED


async def rolling_deploy(stage, chance):
    async with stage.deploy_busy:
        for host in stage.hosts:
            await host.deploy(host.release + 1)


async def deploy_rolled_back(stage, chance):
    """It gets as far as one host. The runs that only the withdrawn release can take wait for the next deploy."""
    async with stage.deploy_busy:
        canary = chance.choice(stage.hosts)
        await canary.deploy(canary.release + 1)
        await _past_the_lease(chance)
        await canary.deploy(canary.release - 1)


async def connections_run_out(stage, chance):
    await _lock_out(stage, chance, f"CONNECTION LIMIT {chance.randint(1, 6)}", "CONNECTION LIMIT -1")


async def password_changed(stage, chance):
    await _lock_out(stage, chance, "PASSWORD 'another'", f"PASSWORD '{stage.password}'")


async def heartbeats_locked_out(stage, chance):
    """Two daemons can still commit and cannot renew, so only the hold of its last commit keeps a run theirs."""
    heartbeats = "application_name = 'perdure heartbeat' ORDER BY random() LIMIT 2"
    await _lock_out(stage, chance, "CONNECTION LIMIT 0", "CONNECTION LIMIT -1", closing=heartbeats)


async def _lock_out(stage, chance, change, change_back, closing="random() < 0.5"):
    """Only a new connection is refused, so some of the idle ones are closed."""
    idle = f"(SELECT pid FROM pg_stat_activity WHERE usename = '{ROLE}' AND state = 'idle' AND {closing}) idle"
    async with stage.database_busy:
        await stage.administer(f"ALTER ROLE {ROLE} {change}", f"SELECT pg_terminate_backend(pid) FROM {idle}")
        await _past_the_lease(chance)
        await stage.administer(f"ALTER ROLE {ROLE} {change_back}")


async def failover(stage, chance):
    async with stage.database_busy:
        await asyncio.to_thread(stage.pair.fail_over)
        await asyncio.to_thread(stage.pair.rebuild_standby)


async def s3_outage(stage, chance):
    async with stage.s3_busy:
        with stage.s3.unreachable(silent=chance.random() < 0.5):
            await _past_the_lease(chance)


# How many of each are in a deck. A deck begins with one of each kind, so a short run meets them all.
_OF_A_HOST = {
    daemon_killed: 3,
    executors_killed: 5,
    descriptors_run_out: 1,
    processes_run_out: 1,
    machine_frozen: 2,
    daemon_frozen: 2,
    clock_skewed: 1,
    connections_cut: 3,
    connections_half_open: 2,
    cut_off_unawares: 2,
    network_partitioned: 2,
    link_slowed: 2,
    commit_answer_lost: 4,
    transaction_answer_lost: 2,
}
_DECK = _OF_A_HOST | {
    rolling_deploy: 1,
    deploy_rolled_back: 1,
    connections_run_out: 1,
    password_changed: 1,
    heartbeats_locked_out: 1,
    healthy_worker_cut: 1,
    postgres_stopped_hard: 1,
    failover: 1,
    s3_outage: 1,
}
KINDS = [fault.__name__ for fault in _DECK]


def _shuffled(chance, kinds):
    deck = [fault for fault in _DECK if fault.__name__ in kinds]
    rest = [fault for fault in deck for _ in range(_DECK[fault] - 1)]
    while True:
        yield from chance.sample(deck, len(deck)) + chance.sample(rest, len(rest))


class Faults:
    def __init__(self, stage, seed, pause, at_once, kinds):
        self._stage = stage
        self._pause = pause
        self._kinds = kinds
        self._chance = random.Random(f"faults {seed}")
        self._room = asyncio.Semaphore(at_once)
        self._called_off = False
        self.dealt = 0
        self.struck = Counter()

    async def deal(self, go_on):
        """Returns when the last of them is over."""
        async with asyncio.TaskGroup() as striking:
            for fault in _shuffled(self._chance, self._kinds):
                await self._room.acquire()
                if not go_on():
                    break
                self.dealt += 1
                striking.create_task(self._strike(fault, random.Random(self._chance.random())))
                await asyncio.sleep(self._pause * self._chance.uniform(0.3, 1.7))

    def call_off(self):
        """The load has stopped, so a fault that finds nothing to hit does not try again."""
        self._called_off = True

    async def _strike(self, fault, chance):
        try:
            if fault in _OF_A_HOST:
                while await self._strike_a_host(fault, chance) == _MISSED:
                    if self._called_off:
                        return
                    await asyncio.sleep(0.1)
            else:
                self._note(fault, "")
                await fault(self._stage, chance)
            self.struck[fault.__name__] += 1
        finally:
            self._room.release()

    async def _strike_a_host(self, fault, chance):
        hosts = chance.sample(self._stage.hosts, len(self._stage.hosts))
        host = min(hosts, key=lambda host: host.busy.locked())
        async with host.busy:
            await host.up()
            self._note(fault, host.worker.pid)
            return await fault(self._stage, host, chance)

    def _note(self, fault, target):
        with (self._stage.folder / "faults.log").open("a") as log:
            print(f"{time.monotonic():.3f} {time.strftime('%T')} {fault.__name__} {target}", file=log)
