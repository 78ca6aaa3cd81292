"""Two builds at once: the live ones decide what a flow is, and the older loses and fails nothing of the newer's."""

import json
import os
import sys

import pytest

import perdure
from tests.support.cluster import Worker, python_path
from tests.support.waiting import PATIENCE, until

# A line that ends in `# old` or `# new` is in that build alone.
APP = """
import dataclasses
import msgspec
import pydantic
import perdure
from perdure import triggers
from tests.support.effects import effect, gate

@perdure.flow(
    schedule="1h", trigger=triggers.Webhook(auth="none"), concurrency=1,  # old
    trigger=triggers.Webhook(auth="token", secret="HOOK"), concurrency=5, queue="mail",  # new
)
async def greet(
    name: str = "",
    title: str = "",  # old
    loud: bool = False,  # new
) -> str:
    return BUILD

@dataclasses.dataclass
class Order:
    id: int
    coupon: str = ""  # new

    def __post_init__(self):
        if self.id < 0:
            raise ValueError("no such order")
        if self.id > 99: raise ValueError("too high")  # old

@perdure.flow
async def ship(
    order: Order,
    size: int = 0,  # old
    size: int | str = 0, express: bool = False,  # new
) -> str:
    if order.id == 2:
        await perdure.receive("go")
    return BUILD + getattr(order, "coupon", "")

@perdure.step
async def hold_the_slot() -> None:
    effect("held")
    await gate("spawned")

@perdure.flow  # new
async def parent() -> str:  # new
    child = await perdure.spawn(ship(Order(1), express=True))  # new
    await hold_the_slot()  # new
    return await child.result()  # new

class Address(pydantic.BaseModel):
    city: str = ""
    zip: str = ""  # new

class Line(msgspec.Struct):
    sku: str
    count: int = 1
    gift: bool = False  # new

@dataclasses.dataclass
class Cart:
    lines: list[Line] = dataclasses.field(default_factory=list)
    address: Address = dataclasses.field(default_factory=Address)
    paid: bool = False
    coupon: str = ""  # new

@perdure.flow(state=Cart)
async def cart(turns: int = 0) -> Cart:
    if turns:
        await perdure.receive("turn")
        await perdure.continue_as(cart(turns - 1))
    return await perdure.wait_until(lambda cart: cart.paid)

@cart.on("add")
def add(cart, line: Line):
    cart.lines.insert(0, line)

@cart.on("more")
def more(cart):
    cart.lines[-1].count += 1

@cart.on("move")
def move(cart, city: str):
    return dataclasses.replace(cart, address=cart.address.model_copy(update={"city": city}))

@cart.on("pay")
def pay(cart):
    cart.paid = True

@cart.on("coupon")  # new
def coupon(cart, code: str):  # new
    cart.coupon = cart.address.zip = code  # new

@perdure.step
async def slow() -> None:
    effect("slow")

@perdure.flow
async def listen() -> str:
    return str(await perdure.receive("size", int))  # old
    return str(await perdure.receive("size", int | str))  # new

@perdure.flow(state=Cart)
async def changed() -> str:
    await slow()  # old
    return (await perdure.wait_until(lambda cart: cart.paid)).address.city + BUILD

changed.on("pay")(pay)
changed.on("coupon")(coupon)  # new

@perdure.flow(state=Cart)
async def busy() -> str:
    await hold_the_slot()
    return getattr(await perdure.state(), "coupon", "lost")

busy.on("coupon")(coupon)  # new

def fetch(cursor):  # poll
    return [{"id": 1}], None  # poll

@perdure.flow(
    trigger=triggers.Poll(function=fetch, every="1h", id="id"),  # poll
)
async def polled() -> None: ...

@perdure.flow(name="listen", version=2)  # run
async def listen_2() -> None: ...  # run
"""
OLD = {"concurrency": 1, "queue": "default", "triggers": ["schedule", "webhook none"], "input": ["name", "title"]}
NEW = {"concurrency": 5, "queue": "mail", "triggers": ["webhook token"], "input": ["loud", "name"]}


@pytest.fixture
def builds(cluster, tmp_path):
    return Builds(cluster, tmp_path)


class Builds:
    def __init__(self, cluster, folder):
        self._cluster, self._folder = cluster, folder

    def file(self, *marks):
        path = self._folder / marks[-1] / "app.py"
        path.parent.mkdir(exist_ok=True)
        lines = [line for line in APP.splitlines() if "  # " not in line or line.rpartition("# ")[2] in marks]
        path.write_text("\n".join([f"BUILD = {marks[-1]!r}", *lines]))
        return path

    async def start(self, name, *flags, **options):
        return await self._cluster.worker(self.file(name), "--slots", "2", *flags, **options)

    def run(self, path, flow, effects):
        env = os.environ | {"PERDURE_DATABASE_URL": self._cluster.url, "PYTHONPATH": python_path()}
        env["EFFECTS"] = str(effects.folder)
        command = Worker([sys.executable, "-m", "perdure", "run", f"{path}:{flow}"], env, self._folder / "run.log")
        self._cluster.workers.append(command)
        return command

    async def hold(self, worker):
        """Keeps a worker live but from claiming, so that the other build gets each run first."""
        worker.freeze()
        await self._cluster.sql("UPDATE perdure.workers SET live_until = 'infinity' WHERE id = $1", worker.id)

    async def greet(self):
        """The flow as starts, claims and triggers see it."""
        row = json.loads(await self._cluster.sql("SELECT to_jsonb(perdure.find_flow('default', 'greet', NULL))"))
        triggers = await self._cluster.sql(
            "SELECT array_agg(concat_ws(' ', type, spec ->> 'auth') ORDER BY type) FROM perdure.live_triggers"
        )
        known = {"concurrency": row["concurrency"], "queue": row["queue"], "triggers": triggers}
        return known | {"input": sorted(row["input_schema"]["properties"])}

    async def passed_on(self, run, how):
        return await self._cluster.reaches(run, where=lambda info: how in [claim.ended for claim in info.claims])


async def test_the_newest_live_build_decides_what_a_flow_is(cluster, builds):
    old = await builds.start("old")
    assert await builds.greet() == OLD
    new = await builds.start("new", "--lease", "2")
    assert await builds.greet() == NEW

    # An old replica restarts.
    await old.stop()
    old = await builds.start("old")
    assert await builds.greet() == NEW
    await until(lambda: cluster.sql("SELECT count(due_at) = 0 FROM perdure.triggers"), "the schedule to stop")

    # An input is accepted if any live build takes it.
    assert await cluster.result("greet", loud=True) == "new"
    assert await cluster.result("greet", title="Dr") == "old"
    from_sql = await cluster.sql("""SELECT perdure.start('greet', '{"title": "Dr"}')""")
    assert await cluster.client.run(from_sql).result(PATIENCE) == "old"
    with pytest.raises(perdure.InvalidInput, match='no argument "title"'):
        await cluster.start("greet", title="Dr", loud=True)

    async def is_old():
        return await builds.greet() == OLD

    new.kill()
    await until(is_old, "the old build to decide once the new one's last worker has died")

    # A rollback, and then no worker at all.
    new = await builds.start("new")
    assert await builds.greet() == NEW
    await new.stop()
    assert await builds.greet() == OLD
    await old.stop()
    assert await builds.greet() == OLD
    assert {trigger.reason for trigger in await cluster.client.triggers()} == {None, "No live worker serves the flow"}


async def test_perdure_run_changes_nothing_for_the_workers(cluster, effects, builds):
    old = await builds.start("old")
    await builds.hold(old)
    command = builds.run(builds.file("new", "run"), "parent", effects)
    await cluster.until_runs(flow="ship")
    assert await builds.greet() == OLD
    assert (await (await cluster.start("listen")).info()).version == 1

    effects.open("spawned")
    assert await command.exit_code() == 0
    assert await builds.greet() == OLD

    # With no live worker its own limits apply, but only for as long as it runs.
    old.destroy()
    await cluster.sql("DELETE FROM perdure.workers")
    effects.close("spawned")
    command = builds.run(builds.file("new", "run"), "parent", effects)
    await effects.seen("held", 2)
    assert await builds.greet() == NEW
    effects.open("spawned")
    assert await command.exit_code() == 0
    assert await builds.greet() == OLD


async def test_a_run_goes_to_a_build_that_takes_its_input(cluster, effects, builds):
    await builds.start("old")
    new = await builds.start("new")

    begun = await cluster.start("ship", order={"id": 2, "coupon": "-20"})
    await cluster.reaches(begun, "waiting")

    await builds.hold(new)
    await begun.signal("go")
    await cluster.reaches(begun, reason="Its input has fields")
    runs = [
        (await cluster.start("ship", order={"id": 1}, express=True), "diverged", "new"),
        (await cluster.start("ship", order={"id": 1}, size="XL"), "diverged", "new"),
        (await cluster.start("ship", order={"id": 100}), "declined", "new"),
        (await cluster.start("ship", order={"id": 1, "coupon": "-10"}), "deferred", "new-10"),
    ]
    wrong = await cluster.start("ship", order={"id": -1})
    for run, how, _ in [*runs, (wrong, "declined", None)]:
        await builds.passed_on(run, how)
    new.thaw()
    assert await begun.result(PATIENCE) == "new-20"
    assert [await run.result(PATIENCE) for run, _, _ in runs] == [result for _, _, result in runs]
    with pytest.raises(perdure.RunFailed, match=r"does not fit ship.*no such order"):
        await wrong.result(PATIENCE)

    # The builds that a run was offered to die before they take it.
    await builds.hold(new)
    only_new = await cluster.start("ship", order={"id": 1}, express=True)
    either = await cluster.start("ship", order={"id": 1, "coupon": "-10"})
    await builds.passed_on(either, "deferred")
    new.destroy()
    await cluster.sql("DELETE FROM perdure.workers WHERE id = $1", new.id)
    assert await either.result(PATIENCE) == "old"
    await cluster.reaches(only_new, "paused", reason='It has no argument "express"')

    # A child of the new build, whose only slot is taken.
    await builds.start("new", "--slots", "1")
    assert await only_new.result(PATIENCE) == "new"
    parent = await cluster.start("parent")
    (child,) = await cluster.until_runs(flow="ship", status="running")
    await builds.passed_on(cluster.client.run(child.id), "diverged")
    effects.open("spawned")
    assert await parent.result(PATIENCE) == "new"


async def test_an_old_build_keeps_the_state_that_a_new_one_stored(cluster, builds):
    await (await builds.start("old")).stop()
    new = await builds.start("new")
    run = await cluster.start("cart", turns=1)
    await run.signal("add", {"sku": "tea", "gift": True})
    await run.signal("coupon", "SAVE")

    async def has_coupon():
        return (await run.state() or {}).get("coupon")

    await until(has_coupon, "the coupon")
    await new.stop()

    await builds.start("old")
    for name, payload in [("add", {"sku": "pot"}), ("turn", None), ("more", None), ("move", "Oslo"), ("pay", None)]:
        await run.signal(name, payload)
    await run.result(PATIENCE)
    assert await run.state() == {
        "lines": [{"sku": "pot", "count": 1}, {"sku": "tea", "count": 2, "gift": True}],
        "address": {"city": "Oslo", "zip": "SAVE"},
        "paid": True,
        "coupon": "SAVE",
    }


async def test_a_signal_goes_to_the_build_that_understands_it(cluster, effects, builds):
    await builds.start("old")
    early, woken, ordered, payload, unsure = [await cluster.start("cart") for _ in range(5)]
    typed, diverging = await cluster.start("listen"), await cluster.start("changed")
    for run in (early, woken, ordered, payload, unsure, typed, diverging):
        await cluster.reaches(run, "waiting")
    await early.signal("coupon", "EARLY")
    busy = await cluster.start("busy")
    await effects.seen("held")

    async def has(run, field):
        return await until(lambda: field_of(run, field), f"the state's {field}")

    async def field_of(run, field):
        return (await run.state()).get(field)

    # Runs that the old build parked are woken for a handler that it lacks.
    new = await builds.start("new")
    assert await has(early, "coupon") == "EARLY"
    await woken.signal("coupon", "LATE")
    assert await has(woken, "coupon") == "LATE"
    await unsure.signal("add", {"sku": "tea", "gift": True})
    await has(unsure, "lines")
    await cluster.reaches(unsure, "waiting")

    # A step in flight ends first, and is not repeated.
    await busy.signal("coupon", "BUSY")
    effects.open("spawned")
    assert await busy.result(PATIENCE) == "BUSY"
    assert effects.names(busy) == ["held"]

    await builds.hold(new)
    await ordered.signal("coupon", "FIRST")
    await diverging.signal("coupon", "FIRST")
    await payload.signal("add", {"sku": "tea", "gift": True})
    await unsure.signal("more")
    await typed.signal("size", "XL")
    for run in (ordered, payload, unsure, diverging):
        await run.signal("pay")
    for run in (ordered, payload, typed, diverging):
        await builds.passed_on(run, "deferred")
    await cluster.reaches(unsure, reason='"more" is left for another build')
    new.thaw()

    assert (await ordered.result(PATIENCE))["coupon"] == "FIRST"
    assert (await payload.result(PATIENCE))["lines"] == [{"sku": "tea", "count": 1, "gift": True}]
    assert (await unsure.result(PATIENCE))["lines"] == [{"sku": "tea", "count": 2, "gift": True}]
    assert await typed.result(PATIENCE) == "XL"
    # The new build cannot follow this run's log, so it comes back.
    assert await diverging.result(PATIENCE) == "old"


async def test_a_signal_goes_to_an_older_build_if_only_that_has_a_handler(cluster, builds):
    handling = await builds.start("new")
    await builds.hold(handling)
    await builds.start("old")
    taken, wrong = await cluster.start("cart"), await cluster.start("cart")
    for run, payload in [(taken, "SAVE"), (wrong, 5)]:
        await run.signal("coupon", payload)
        await run.signal("pay")
        await builds.passed_on(run, "deferred")
    handling.thaw()
    assert [(await run.result(PATIENCE))["coupon"] for run in (taken, wrong)] == ["SAVE", ""]


async def test_a_poll_is_left_to_the_build_that_has_its_function(cluster, builds):
    await builds.start("old")
    new = await cluster.worker(builds.file("old", "poll"))
    await cluster.until_runs(flow="polled")
    await builds.hold(new)

    # The old build's scheduler takes the schedule, and in the same round passes over the poll.
    await cluster.sql("UPDATE perdure.triggers SET due_at = 'epoch', token = NULL")
    taken = "SELECT due_at > now() AND token IS NULL FROM perdure.triggers WHERE type = 'schedule'"
    for _ in range(2):
        await cluster.sql("UPDATE perdure.triggers SET due_at = 'epoch' WHERE type = 'schedule'")
        await until(lambda: cluster.sql(taken), "the schedule to be taken")
    assert await cluster.sql("SELECT due_at = 'epoch' FROM perdure.triggers WHERE type = 'poll'")
