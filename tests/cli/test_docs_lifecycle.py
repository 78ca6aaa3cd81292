"""The code on the pages about sagas and exclusive keys does what they say."""

import pytest

import perdure
from perdure.testing import Simulator
from tests.cli.test_docs import blocks


def load(page):
    names = {"__name__": __name__}
    exec("\n\n".join(blocks(page, "python")), names)
    return names


def test_the_page_of_sagas(simulator):
    app = load("docs/sagas.md")
    for flow, last in (
        ("checkout", "undo/refund"),
        ("careful_checkout", "undo/refund_if_charged"),
        ("rent_machine", "notify#2"),
    ):
        run = simulator.start(app[flow]("A"))
        run.cancel()
        assert (run.status, run.steps[-1].key) == ("cancelled", last)
    with pytest.raises(perdure.RunFailed, match="DEADLINE"):
        simulator.run(app["reserve"]("A"))
    told = []
    simulator.replace(app["notify"], told.append)
    with pytest.raises(perdure.RunFailed) as failed:
        simulator.run(app["nightly_report"]())
    assert told == [f"Run {failed.value.run_id} failed with TIMEOUT: {failed.value.error.message}"]


async def test_the_page_of_exclusive_keys():
    app = load("docs/exclusive.md")
    with Simulator() as simulator:
        first, second = [await simulator.start(app["withdraw"]("ada", cents)) for cents in (1, 2)]
        assert second.held_by == first.id
        old, _ = [await simulator.start(app["preview"]("main", commit)) for commit in "ab"]
        assert old.status == "cancelled"
        await simulator.run(app["sync_catalogue"]())
        await app["add_tea"](simulator)
        assert await (await app["add_tea"](simulator)).result() == ["tea"]
        runs = [await app["edited"](simulator, revision) for revision in (1, 2)]
        assert await runs[0].result() == 2
