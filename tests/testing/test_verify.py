"""`verify_runs`, on runs that a real worker left in a real database."""

import sys

import pytest

import perdure
from perdure import flow, step
from perdure.executor.app import App
from perdure.testing import verify
from perdure.testing.verify import verify_runs
from tests.support.cluster import Cluster
from tests.support.effects import Effects

STORED_BY = """
import perdure

@perdure.step
async def download(size: int) -> str:
    return "x" * size

@perdure.flow
async def report(size: int) -> None:
    await download(len(await download(size)) // 1000)
    await perdure.receive("go")
"""

executed = []


@step
async def download(size: int) -> str:
    executed.append(size)
    return ""


async def same(size: int) -> None:
    perdure.tag("new")
    await download(len(await download(size)) // 1000)
    await perdure.receive("go")
    await download(0)


async def changed(size: int) -> None:
    await download(size)
    await download(7)


def app_of(body, version=1):
    return App({("report", version): flow(name="report", version=version)(body)}, {}, {}, frozenset())


async def test_stored_runs_are_judged_with_no_step_executed_and_nothing_written(database_url, tmp_path, monkeypatch):
    async def verdicts(app, runs=None, **options):
        ids = runs and [run.id for run in runs]
        return [verdict async for verdict in verify_runs(database_url, None, app, ids, **options)]

    def note_caller(key):
        frame = sys._getframe(1)
        while frame.f_globals["__name__"].startswith("perdure."):
            frame = frame.f_back
        callers.append((key, frame.f_code.co_name))

    (path := tmp_path / "reports.py").write_text(STORED_BY)
    monkeypatch.setattr(verify, "_PAGE", 2)
    cluster, callers = Cluster(database_url, tmp_path, Effects(tmp_path / "effects")), []
    try:
        worker = await cluster.worker(path)
        finished, *waiting = [await cluster.start("report", size=size) for size in (1, 2, 3, 200_000)]
        await finished.signal("go")
        await finished.result(60)
        for run in waiting:
            await cluster.reaches(run, "waiting")
        await worker.stop()
        await cluster.start("report", size=4)  # has not begun
        before = [await run.info() for run in (finished, *waiting)]

        assert {(v.run_id, v.outcome, v.steps) for v in await verdicts(app_of(same))} == {
            (run.id, "ok", 2) for run in waiting
        }
        assert {verdict.outcome for verdict in await verdicts(app_of(same, version=2))} == {"unserved"}

        (verdict,) = await verdicts(app_of(changed), [finished])
        assert (verdict.outcome, verdict.steps) == ("diverged", 1)
        assert 'gives it the input {"size":7}' in verdict.detail

        await verdicts(app_of(same), [finished], before_step=note_caller)
        assert callers == [("download", "same"), ("download#2", "same"), ("receive:go", "same")]
        with pytest.raises(ZeroDivisionError):
            await verdicts(app_of(same), [finished], before_step=lambda key: 1 / 0)

        assert executed == []
        assert [await run.info() for run in (finished, *waiting)] == before

        await cluster.sql("DELETE FROM perdure.objects")
        await cluster.sql("DELETE FROM perdure.journal WHERE run_id = $1", waiting[0].id)
        await cluster.sql("DELETE FROM perdure.checkpoints WHERE run_id = $1", waiting[0].id)
        assert [v.outcome for v in await verdicts(app_of(same), waiting)] == ["unreadable", "ok", "unreadable"]
    finally:
        await cluster.close()
