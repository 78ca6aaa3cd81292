"""Sagas and clean-up in the engine: crashes at every moment, concurrency inside a block, and wrong uses."""

import asyncio
import random
from contextlib import suppress
from dataclasses import dataclass

import pytest

import perdure
from perdure import flow, step
from perdure.engine.scope import FlowError
from perdure.model.errors import AppError
from perdure.testing import Simulator

ledger: dict[str, str] = {}  # as a provider keeps it: one entry for each idempotency key
down: set[str] = set()


@pytest.fixture(autouse=True)
def nothing_booked():
    ledger.clear()
    down.clear()


@step
async def do(name: str, takes: float = 0) -> None:
    if takes:
        await Simulator.sleep(takes)
    if name in down:
        raise perdure.StepError(f"{name} is down.")
    ledger[perdure.context().idempotency_key] = name


def booked():
    return list(ledger.values())


async def book(saga, name, takes=0):
    await do(name, takes)
    saga.undo(lambda: do(f"un{name}"))


@flow
async def trip(wait: bool = False) -> None:
    async with perdure.saga() as saga:
        await book(saga, "flight")
        await book(saga, "hotel")
        if wait:
            await perdure.sleep("1d")
        await do("car")


@pytest.mark.parametrize("ending", ["failure", "cancel", "deadline"])
def test_no_crash_skips_or_repeats_an_undo(simulator, ending, in_pieces):
    down.add("car")

    def scenario(simulator):
        run = simulator.start(trip(wait=ending != "failure"), deadline="1h")
        if ending == "cancel":
            run.cancel()
        with pytest.raises((perdure.RunFailed, perdure.RunCancelled)):
            run.result()
        return run.status, run.error and run.error.code

    expected = {"failure": ("failed", "STEP_FAILED"), "cancel": ("cancelled", None), "deadline": ("failed", "DEADLINE")}
    assert simulator.crash_test(scenario, effects=ledger) == expected[ending]
    assert booked() == ["flight", "hotel", "unhotel", "unflight"]


def test_parking_undoes_nothing(simulator):
    simulator.run(trip(wait=True))
    assert booked() == ["flight", "hotel", "car"]


def test_a_step_beside_the_failure_finishes_and_is_undone_and_its_task_goes_no_further(simulator):
    async def two(saga):
        await book(saga, "hotel", takes=5)
        await book(saga, "spa")

    @flow
    async def together() -> None:
        async with perdure.saga() as saga:
            await asyncio.gather(two(saga), book(saga, "car", takes=1), perdure.receive("never"))

    def scenario(simulator):
        with pytest.raises(perdure.RunFailed):
            simulator.run(together())

    down.add("car")
    simulator.crash_test(scenario, effects=ledger)
    assert booked() == ["hotel", "unhotel"]


@pytest.mark.parametrize("by", ["a task group", "a timeout"])
def test_a_step_that_completes_although_it_was_cancelled_is_still_undone(simulator, by):
    @step
    async def unstoppable() -> None:
        with suppress(asyncio.CancelledError):
            await Simulator.sleep(5)
        ledger[perdure.context().idempotency_key] = "hotel"

    async def hotel(saga):
        await unstoppable()
        saga.undo(do, "unhotel")

    async def hotel_and_spa(saga):
        await hotel(saga)
        await do("spa")

    @flow
    async def stay() -> None:
        async with perdure.saga() as saga:
            if by == "a timeout":
                async with asyncio.timeout(1):
                    await hotel(saga)
                await do("car")
            else:
                async with asyncio.TaskGroup() as group:
                    group.create_task(hotel_and_spa(saga))
                    group.create_task(do("car", 1))

    down.add("car")
    with pytest.raises(perdure.RunFailed, match="car is down"):
        simulator.run(stay())
    assert booked() == ["hotel", "unhotel"]


def test_every_task_of_a_cancelled_flow_cleans_up_to_its_end(simulator):
    async def branch(name, takes):
        try:
            await perdure.receive("never")
        finally:
            await do(name, takes)

    async def in_a_saga():
        async with perdure.saga() as saga:
            saga.undo(do, "undone", 20)
            await perdure.receive("never")

    @flow(cleanup="1m")
    async def branches() -> None:
        background = asyncio.create_task(in_a_saga())
        await asyncio.gather(branch("quick", 1), branch("slow", 9))
        await background

    def scenario(simulator):
        run = simulator.start(branches())
        run.cancel()
        with pytest.raises(perdure.RunCancelled):
            run.result()

    simulator.crash_test(scenario, effects=ledger)
    assert booked() == ["quick", "slow", "undone"]


def test_a_flow_may_go_on_after_an_undone_block_and_a_replay_from_later_leaves_it_undone(simulator):
    @flow
    async def fallback() -> None:
        try:
            async with perdure.saga() as saga:
                await book(saga, "flight")
                await do("visa")
        except perdure.StepError:
            await do("train")
        await do("confirm")

    down.update(["visa", "confirm"])
    run = simulator.start(fallback())
    down.clear()
    run.replay(from_failed=True).result()
    assert booked() == ["flight", "unflight", "train", "confirm"]


def test_a_block_whose_own_code_raised_is_the_failed_step(simulator):
    @flow
    async def buggy() -> None:
        await do("before")
        async with perdure.saga() as saga:
            await book(saga, "flight")
            if down:
                raise ValueError("A bug")

    down.add("anything")
    run = simulator.start(buggy())
    assert (run.error.code, run.error.step) == ("ValueError", "saga")
    down.clear()
    run.replay(from_failed=True).result()
    assert booked() == ["before", "flight", "unflight", "flight"]


def test_a_child_that_undid_its_saga_books_again_when_fixed_code_gives_it_another_input(simulator):
    @flow
    async def agency() -> None:
        await trip(wait=not down)

    down.add("car")
    run = simulator.start(agency())
    down.clear()
    run.replay(from_failed=True).result()
    assert booked() == ["flight", "hotel", "unhotel", "unflight", "flight", "hotel", "car"]


@pytest.mark.parametrize("seed", range(25))
def test_however_runs_end_and_are_replayed_each_booking_stands_once_in_the_end(simulator, seed):
    chance = random.Random(seed)
    takes = {f"{leg}{part}": chance.choice([0, 1, 2, 5]) for leg in "abc" for part in "123"}

    async def one_leg(leg):
        async with perdure.saga() as saga:
            await book(saga, f"{leg}1", takes[f"{leg}1"])
            await asyncio.gather(*(book(saga, f"{leg}{part}", takes[f"{leg}{part}"]) for part in "23"))

    @flow
    async def tour() -> None:
        await perdure.each("abc", one_leg, parallel=1 + seed % 3)

    down.add(chance.choice(list(takes)))
    run = simulator.start(tour())
    for _ in range(3):
        simulator.advance(chance.random() * 12)
        if not run.status.finished:
            run.cancel()
        simulator.advance(60)
        down.clear()
        if run.status != "completed":
            run = run.replay(from_failed=True)
    run.result()
    assert {name: booked().count(name) - booked().count(f"un{name}") for name in takes} == dict.fromkeys(takes, 1)


def test_a_flow_whose_clean_up_was_removed_is_still_cancelled(simulator):
    async def waiting() -> None:
        await perdure.receive("never")

    before = flow(cleanup="1h")(waiting)
    run = simulator.start(before())
    simulator.replace(before, flow(waiting))
    run.cancel()
    assert run.status == "cancelled"


def test_the_options_of_a_child_are_not_compared_on_replay(simulator):
    def parent_with(**options):
        @flow(name="parent")
        async def parent() -> None:
            await trip(wait=True).options(**options)

        return parent

    before = parent_with(priority=1)
    run = simulator.start(before())
    simulator.replace(before, parent_with(tags=["new"], deadline=1))
    run.result()


def test_debounce_puts_a_run_off_for_ten_periods_at_most(simulator):
    @flow(exclusive=True)
    async def index(n: int) -> int:
        return n

    runs = []
    for n in range(14):
        runs.append(simulator.start(index(n), debounce=5))
        simulator.advance(4)
    assert [run.result() for run in runs] == [12] * 13 + [13]


async def misuse_undo_of_a_call():
    async with perdure.saga() as saga:
        saga.undo(do("x"))


async def misuse_undo_of_a_plain_function():
    async with perdure.saga() as saga:
        saga.undo(print, "x")


async def misuse_undo_after_the_block():
    async with perdure.saga() as saga:
        pass
    saga.undo(do, "x")


async def misuse_continue_as():
    async with perdure.saga():
        await perdure.continue_as(trip())


@pytest.mark.parametrize(
    ("body", "cure"),
    [
        (misuse_undo_of_a_call, r"as in saga.undo\(refund, receipt\)"),
        (misuse_undo_of_a_plain_function, "takes a @step"),
        (misuse_undo_after_the_block, "only inside its `async with"),
        (misuse_continue_as, "Call it after the block"),
    ],
)
def test_a_misused_saga_fails_its_run_with_the_cure(simulator, body, cure):
    with pytest.raises(perdure.RunFailed, match=cure):
        simulator.run(flow(body)())


async def test_a_saga_needs_a_flow():
    with pytest.raises(FlowError, match="only in a running flow"):
        await misuse_continue_as()


@dataclass
class Order:
    id: str
    lines: list[str]


@flow
async def wants_text(run_id: str, error: str) -> None: ...


def test_a_start_that_lacks_its_exclusive_value_is_refused(simulator):
    @flow(exclusive="order.id")
    async def checkout(order: dict | None) -> None: ...

    with pytest.raises(perdure.InvalidInput, match="must have that field"):
        simulator.start(checkout({"ID": 1}))
    with pytest.raises(perdure.InvalidInput, match="must be one value"):
        simulator.start(checkout({"id": [1]}))
    simulator.run(checkout(None))


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"exclusive": "ordr.id"}, "Did you mean order?"),
        ({"exclusive": "order.idd"}, 'no field "idd". Did you mean id?'),
        ({"exclusive": "order.id.x"}, 'no field "x"'),
        ({"exclusive": "order"}, 'Name a field such as "order.id"'),
        ({"exclusive": "order.lines"}, "not one value"),
        ({"exclusive": ["order"]}, "True, or names an argument"),
        ({"exclusive": ""}, "True, or names an argument"),
        ({"overlap": "skip"}, "Add exclusive=True"),
        ({"exclusive": True, "overlap": "skipp"}, "Did you mean skip?"),
        ({"cleanup": True}, "cleanup"),
        ({"deadline": 0}, "deadline"),
        ({"on_failure": do}, "put it in a flow"),
        ({"on_failure": trip}, r"async def trip\(run_id: str, error: perdure.ErrorInfo\)"),
        ({"on_failure": wants_text}, "must be like"),
    ],
)
def test_wrong_options_are_refused_when_the_app_loads(options, cure):
    async def checkout(order: Order | None) -> None: ...

    with pytest.raises((perdure.InvalidInput, AppError), match=cure):
        flow(**options)(checkout).check()


def test_continue_as_after_a_cancel_only_ends_the_run(simulator):
    @flow(cleanup="1m")
    async def stubborn() -> None:
        try:
            await perdure.sleep("1h")
        except asyncio.CancelledError:
            await perdure.continue_as(stubborn())

    run = simulator.start(stubborn())
    run.cancel("Enough")
    assert (run.status, run.reason) == ("cancelled", "Enough")
