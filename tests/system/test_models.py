"""An application's own types come out as they went in, wherever they pass, live and in a replay."""

import pytest

import perdure
from perdure.model.jsonio import jsonable
from perdure.testing import Simulator
from tests.support.waiting import PATIENCE
from tests.system.test_values import everything_stored

pytestmark = pytest.mark.filterwarnings("ignore:The return annotation")
PLACES = ["input", "step", "child", "signal", "state"]


@pytest.fixture
def app():
    from tests.system.apps import models

    return models


async def check(app, effects, start, parked):
    run = await start(app.everywhere(app.an_order()))
    await run.signal("add", app.an_order())
    await run.signal("order", app.an_order())
    await run.signal("add", {"cents": 7})
    await parked(run)
    await run.signal("go")
    order, money = await run.result(PATIENCE)
    assert (app.is_intact(order), money) == (True, app.Money(500, "EUR"))
    assert [effect.seen for effect in effects.all("witness", run)] == [PLACES]
    assert len(effects.all("load")) == 1

    sorting = await start(app.sorts_failures())
    await parked(sorting)
    await sorting.signal("go")
    assert await sorting.result(PATIENCE) == ["(KeyError('sku'),)", "DECLINED", 404]
    assert len(effects.all("fan out")) == 1

    drafting = await start(app.drafts({}))
    await parked(drafting)
    await drafting.signal("go")
    assert [str(await drafting.result(PATIENCE))] == [effect.seen for effect in effects.all("witness", drafting)]

    with pytest.raises(perdure.RunFailed) as escaped:
        await (await start(app.lets_a_part_escape())).result(PATIENCE)
    assert (escaped.value.error.code, escaped.value.error.step) == ("DECLINED", "fan_out")

    with pytest.raises(perdure.RunFailed, match=r"UNENCODABLE.*SecretStr at \$.password.*Use a perdure.Secret"):
        await (await start(app.logs_in())).result(PATIENCE)
    assert len(effects.all("log in")) == 1

    with pytest.raises(perdure.InvalidInput, match="a Cat would become a Draft"):
        await start(app.drafts(app.Cat(name="Tom")))
    return run


async def test_on_a_worker(app, cluster, effects):
    worker = await cluster.worker("models", "--slots", "2")

    run = await check(app, effects, cluster.client.start, lambda run: cluster.reaches(run, "waiting", reason='"go"'))

    first, second = (await run.state()).orders
    assert (app.is_intact(first), second.cents) == (True, 700)
    info = await run.info()
    shown = {"cents": 500, "pet": {"name": "Rex"}, "note": ""}
    assert jsonable([info.input, info.output]) == [{"given": shown}, [shown, [500, "EUR"]]]
    assert info.steps[0].replayed_by
    assert 'The return annotation of step "log_in" names SecretStr, which cannot be stored' in worker.output
    stored = await everything_stored(cluster)
    assert b"hunter2" not in stored and b"hunter2".hex().encode() not in stored


async def test_in_the_simulator(app, effects, monkeypatch):
    monkeypatch.setenv("EFFECTS", str(effects.folder))
    with Simulator() as simulator:
        run = await check(app, effects, simulator.start, lambda run: simulator.advance("1m"))
        assert app.is_intact(run.state.orders[0])
