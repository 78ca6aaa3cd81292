"""A flow runs ahead of the commit of the step that is likely its last. That must be safe when the guess is wrong."""

import pytest

import perdure
from tests.support.waiting import PATIENCE


async def test_running_ahead_of_a_commit_starts_nothing_and_loses_nothing(cluster, effects):
    await cluster.worker("last_step", "--slots", "2", "--max-crashes", "1")
    effects.open("quick")
    await cluster.result("usually_short", first="quick")

    run = await cluster.start("usually_short", first="held", then="next")
    await effects.seen("held")
    async with cluster.connection() as connection, connection.transaction():
        await connection.execute("SELECT FROM perdure.runs FOR UPDATE")
        effects.open("held")
        await effects.seen("held ended")
        for _ in range(3):
            await cluster.result("usually_short", first="quick")
        assert not effects.all("next")
    effects.open("next")
    assert await run.result(PATIENCE) == "next"

    await cluster.result("usually_short", first="quick")
    dying = await cluster.start("usually_short", first="quick", then="die")
    with pytest.raises(perdure.RunFailed, match="exit status 1"):
        await dying.result(PATIENCE)
    assert [step.status for step in (await dying.info()).steps] == ["completed"]
