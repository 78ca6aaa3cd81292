"""The next release's migrations and functions, beside workers of this one."""

import asyncio
import shutil
from contextlib import closing, contextmanager

import pytest

import perdure
from perdure.model.errors import SchemaMismatch
from perdure.store import functions, migrate
from perdure.store.database import Database
from tests.database.support import APP, CREATE_LEDGER, THREE, everything_works
from tests.support import schema
from tests.support.waiting import PATIENCE, until

pytestmark = pytest.mark.empty_database

THIS = migrate.LATEST
ADDITIONS = """
ALTER TABLE perdure.runs ADD COLUMN note text;
ALTER TABLE perdure.flows ADD COLUMN note text;
ALTER TABLE perdure.journal ADD COLUMN note text;
"""
COMPATIBLE = f"-- Compatible with: {THIS}\n{ADDITIONS}"


@pytest.fixture
def upgrade(cluster, tmp_path, monkeypatch):
    """Migrates as a release would that has these migrations after ours."""

    async def upgrade(*sources):
        paths = {version: tmp_path / f"{version}.sql" for version, _ in enumerate(sources, THIS + 1)}
        for path, source in zip(paths.values(), sources, strict=True):
            path.write_text(source)
        with monkeypatch.context() as release:
            release.setattr(migrate, "MIGRATIONS", migrate.MIGRATIONS | paths)
            release.setattr(migrate, "LATEST", max(paths))
            await cluster.migrate()

    return upgrade


async def test_this_release_goes_on_and_still_starts_after_a_compatible_migration(cluster, effects, upgrade):
    await cluster.sql(CREATE_LEDGER)
    old = await cluster.worker(APP)
    await everything_works(cluster)  # so that its statements are prepared
    run = await cluster.start("three")
    await effects.seen("second")

    await upgrade(COMPATIBLE)

    effects.open("second")
    assert await run.result(PATIENCE) == THREE
    await everything_works(cluster)
    assert [event for event in old.events() if event["level"] == "error"] == []
    await old.stop()
    await cluster.worker(APP)
    await everything_works(cluster)


@pytest.mark.parametrize(
    "sources",
    [
        [ADDITIONS],
        [COMPATIBLE, f"-- Compatible with: {THIS + 1}\nSELECT"],
        [ADDITIONS, "-- Compatible with: 1\nSELECT"],
    ],
    ids=["undeclared", "only with a later release", "after an undeclared one"],
)
async def test_any_other_newer_schema_is_refused(cluster, upgrade, sources):
    await upgrade(*sources)
    for attempt in (cluster.migrate, cluster.client.runs):
        with pytest.raises(perdure.PerdureError, match="newer than this release"):
            await attempt()


async def test_a_migration_that_cannot_get_its_lock_lets_workers_pass(cluster, effects, upgrade):
    await cluster.worker(APP)
    run = await cluster.start("three")
    await effects.seen("second")
    async with cluster.connection() as report:
        await report.execute("BEGIN; SELECT count(*) FROM perdure.runs")
        upgrading = asyncio.create_task(upgrade(COMPATIBLE))
        blocked = "SELECT count(*) FROM pg_locks WHERE relation = 'perdure.runs'::regclass AND NOT granted"
        await until(lambda: report.fetchval(blocked), "the migration to wait for its lock")

        lease = "SELECT lease_until FROM perdure.runs WHERE id = $1"
        before = await cluster.sql(lease, run.id)
        await until(lambda: cluster.sql(f"SELECT ({lease}) > $2", run.id, before), "a heartbeat")
        effects.open("second")
        assert await run.result(PATIENCE) == THREE
        assert not upgrading.done()

    await upgrading
    assert await cluster.sql("SELECT max(version) FROM perdure.migrations") == THIS + 1


async def test_a_migration_gives_up_on_a_table_that_stays_locked_and_changes_nothing(cluster, upgrade, monkeypatch):
    await cluster.migrate()
    monkeypatch.setattr(migrate, "_PATIENCE", 0)
    async with cluster.connection() as dump:
        await dump.execute("BEGIN; SELECT count(*) FROM perdure.journal")
        with pytest.raises(perdure.Unavailable, match="stayed locked"):
            await upgrade(COMPATIBLE)
    assert await cluster.sql("SELECT count(*) FROM information_schema.columns WHERE column_name = 'note'") == 0


OURS = functions.FOLDER
DEFINITIONS = """
SELECT array_agg(definition ORDER BY definition) FROM (
    SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'perdure'::regnamespace
    UNION ALL SELECT viewname || definition FROM pg_views WHERE schemaname = 'perdure'
    UNION ALL SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE NOT tgisinternal
) defined (definition)
"""
DEPTH = "SELECT max_replay_depth FROM perdure.workspace_settings('default')"


def deeper(depth):
    return {"control/workspace_settings.sql": ("max_replay_depth), 5)", f"max_replay_depth), {depth})")}


@pytest.fixture
def build(tmp_path_factory, monkeypatch):
    """Within the block, this process is a build that comes after ours by one revision for each set of edits."""

    @contextmanager
    def build(*revisions, recorded=True):
        folder = shutil.copytree(OURS, tmp_path_factory.mktemp("build") / "functions")
        for edits in revisions:
            for name, edit in edits.items():
                if edit is None:
                    (folder / name).unlink()
                    continue
                text = (folder / name).read_text()
                assert edit[0] in text
                (folder / name).write_text(text.replace(*edit))
            if recorded:
                schema.record(folder)
        with monkeypatch.context() as patch:
            patch.setattr(functions, "FOLDER", folder)
            yield

    return build


async def check(cluster):
    with closing(Database(cluster.url, "test")) as database:
        await migrate.check_schema(database)


async def test_functions_are_replaced_beside_a_worker_and_an_older_build_never_puts_its_own_back(
    cluster, effects, build
):
    await cluster.sql(CREATE_LEDGER)
    old = await cluster.worker(APP)
    await everything_works(cluster)
    run = await cluster.start("three")
    await effects.seen("second")

    with build(deeper(6) | {"commits/exchange.sql": ("DECLARE", "DECLARE -- edited")}):
        with pytest.raises(SchemaMismatch, match=r"has revision \d+ of \d+ of the functions. Run: perdure migrate"):
            await check(cluster)
        async with cluster.connection() as application:  # a change to functions waits for no table
            await application.execute("BEGIN; SELECT perdure.start('three'); SELECT FROM perdure.run_summaries")
            await asyncio.gather(*(cluster.migrate() for _ in range(4)))
        await check(cluster)
    assert await cluster.sql(DEPTH) == 6

    effects.open("second")
    assert await run.result(PATIENCE) == THREE
    assert [event for event in old.events() if event["level"] == "error"] == []
    await old.stop()
    await cluster.worker(APP)
    await everything_works(cluster)
    assert await cluster.sql(DEPTH) == 6


async def test_a_migrator_that_waited_for_a_later_one_changes_nothing(cluster, build):
    waiting = (
        "SELECT count(*) = $1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'"
    )
    async with cluster.connection() as first:
        await first.execute("SELECT pg_advisory_lock(hashtextextended('perdure.migrate', 0))")
        older = asyncio.create_task(cluster.migrate())
        await until(lambda: cluster.sql(waiting, 1))
        with build(deeper(6)):
            await migrate._apply(first, functions.recorded(functions.FOLDER))
    await older
    assert await cluster.sql(DEPTH) == 6


@pytest.mark.parametrize(
    "edits",
    [
        {"runs/is_served.sql": ("DEFAULT '{}')", "DEFAULT '{}', p_more int DEFAULT 0)")},
        {"chains/latest.sql": ("p_address", "p_first")},
        {"monitoring/backlog.sql": ("OUT age float8", "OUT age numeric")},
        {"reading/run_summaries.sql": ("resuming, epoch, ", "")},
        {"api/signal.sql": ("run_id text,", "run_id varchar,")},
        {"monitoring/demand.sql": None, "triggers/schedule_health.sql": None, "reading/index_tags.sql": None},
    ],
    ids=["another argument", "a renamed argument", "another result", "a view's columns", "an overload", "removed"],
)
async def test_an_upgrade_leaves_just_what_a_new_database_gets(postgres, make_cluster, build, edits):
    with postgres.database() as old_url, postgres.database() as new_url:
        old, new = make_cluster(old_url), make_cluster(new_url)
        await old.migrate()
        before = await old.sql(DEFINITIONS)
        with build(edits):
            await old.migrate()
            await new.migrate()
        after = await old.sql(DEFINITIONS)
        assert before != after == await new.sql(DEFINITIONS)
    files = [path for path in OURS.rglob("*.sql") if edits.get(f"{path.parent.name}/{path.name}", True)]
    assert len(after) == sum(path.read_text().count("CREATE OR REPLACE") for path in files)


async def test_what_users_built_on_a_function_is_never_dropped_with_it(cluster, build):
    await cluster.migrate()
    await cluster.sql("CREATE VIEW wanted AS SELECT perdure.demand()")
    await cluster.sql("CREATE FUNCTION perdure.mine() RETURNS int LANGUAGE sql RETURN 7")
    with build(deeper(6) | {"monitoring/slot_demand.sql": ("RETURNS bigint", "RETURNS numeric")}):
        with pytest.raises(
            perdure.Refused, match=r"changes perdure\.slot_demand, and these depend on it: .*view wanted"
        ):
            await cluster.migrate()
        assert (await cluster.sql(DEPTH), await cluster.sql("TABLE wanted")) == (5, 0)
        await cluster.sql("DROP VIEW wanted")
        await cluster.migrate()
    assert (await cluster.sql(DEPTH), await cluster.sql("SELECT perdure.mine()")) == (6, 7)


async def test_a_function_that_a_migration_drops_is_created_again(cluster, upgrade):
    await cluster.migrate()
    before = await cluster.sql(DEFINITIONS)
    await upgrade("DROP VIEW IF EXISTS perdure.run_summaries CASCADE")
    assert await cluster.sql(DEFINITIONS) == before


async def test_an_edit_without_a_revision_is_refused(cluster, build):
    await cluster.migrate()
    with build(deeper(6), recorded=False), pytest.raises(SchemaMismatch, match=r"python -m tests\.support\.schema"):
        await cluster.migrate()


async def test_builds_of_two_branches_do_not_pass_for_each_other(cluster, build, upgrade):
    with build(deeper(6)):
        await cluster.migrate()
    with build(deeper(7)), pytest.raises(SchemaMismatch, match="different branches"):
        await cluster.migrate()
    with pytest.raises(SchemaMismatch, match="different branches"):
        await upgrade(COMPATIBLE)  # a later migration, with earlier functions
    assert await cluster.sql(DEPTH) == 6
