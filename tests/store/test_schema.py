"""schema.sql, the migrations and the functions' source files agree."""

import re
import shutil
import subprocess
from contextlib import closing

import pytest

from perdure.store import functions
from perdure.store.database import Database
from perdure.store.embedded import bin_folder
from perdure.store.migrate import LAST_WITH_FUNCTIONS, MIGRATIONS, migrate
from tests.support import schema
from tests.support.postgres import psql

VERSIONS = "SELECT to_jsonb(m) - 'applied_at' FROM perdure.migrations m ORDER BY version"
SIGNATURES = """
SELECT format('%s(%s) %s', proname, pg_get_function_identity_arguments(oid), pg_get_function_result(oid))
FROM pg_proc WHERE pronamespace = 'perdure'::regnamespace
"""
STALE = "Run: python -m tests.support.schema"


def dump(url):
    command = [bin_folder() / "pg_dump", "--schema-only", "--no-owner", "--restrict-key=same", f"--dbname={url}"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout, psql(url, VERSIONS)


def run_script(url, script):
    command = [bin_folder() / "psql", "-Xq", "--set=ON_ERROR_STOP=1", f"--dbname={url}"]
    subprocess.run(command, input=script, text=True, check=True)


async def migrated(url):
    with closing(Database(url, "test")) as database:
        return await migrate(database)


def test_the_generated_files_are_up_to_date():
    assert (functions.FOLDER / functions.REVISIONS).read_text() == schema.revisions(functions.FOLDER), STALE
    is_current = schema.SCHEMA.read_text() == schema.whole_schema()
    assert is_current, STALE


def test_each_function_is_defined_in_the_one_file_of_its_name():
    paths = list(functions.FOLDER.rglob("*.sql"))
    assert sorted(path.stem for path in paths) == sorted(source.name for source in functions.read(functions.FOLDER))
    for path in paths:
        defined = re.findall(r"^CREATE (OR REPLACE )?(?:FUNCTION|VIEW) perdure\.(\w+)", path.read_text(), re.MULTILINE)
        assert set(defined) == {("OR REPLACE ", path.stem)}, path
    for version, path in MIGRATIONS.items():
        if version > LAST_WITH_FUNCTIONS:
            assert not re.search(r"CREATE (OR REPLACE )?(FUNCTION|VIEW|TRIGGER)", path.read_text()), path


async def test_schema_sql_and_the_migrations_give_the_same_database(postgres):
    with postgres.database() as by_hand, postgres.database() as by_migrating:
        run_script(by_hand, schema.SCHEMA.read_text())
        await migrated(by_migrating)
        assert dump(by_hand) == dump(by_migrating)
        assert await migrated(by_hand) == []


async def test_a_released_signature_goes_only_by_a_migration_that_drops_it(postgres):
    """Older builds may call it, and only a migration can say that they must stop."""
    sources = [path.read_text() for path in MIGRATIONS.values()]
    released, later = "".join(sources[:LAST_WITH_FUNCTIONS]), "".join(sources[LAST_WITH_FUNCTIONS:])
    with postgres.database() as url:
        run_script(url, f"CREATE SCHEMA perdure; {released} INSERT INTO perdure.migrations VALUES (15);")
        before = set(psql(url, SIGNATURES).splitlines())
        await migrated(url)
        gone = before - set(psql(url, SIGNATURES).splitlines())
    dropped = re.findall(r"DROP FUNCTION IF EXISTS perdure\.(\w+)", later)
    assert [signature for signature in gone if signature.partition("(")[0] not in dropped] == []


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_revisions_only_rise_through_merges_and_reverts(tmp_path):
    folder = shutil.copytree(functions.FOLDER, tmp_path / "worker/perdure/store/functions")
    shutil.copy(schema.SCHEMA.with_name(".gitattributes"), tmp_path)

    def git(*arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
        subprocess.run(["git", *identity, *arguments], cwd=tmp_path, check=True, capture_output=True)

    def commit(edited=None):
        if edited:
            (folder / edited).write_text("-- Edited.\n" + (folder / edited).read_text())
        schema.record(folder)
        git("add", ".")
        git("commit", "--allow-empty", "-m", "Change")
        return functions.revision(folder).number

    git("init", "-b", "main")
    first = commit()
    git("branch", "other")
    assert commit("chains/latest.sql") == first + 1
    git("switch", "other")
    assert commit("runs/trip.sql") == first + 1
    git("rebase", "main")
    merged = commit()
    assert merged > first + 1
    assert commit() == merged

    assert commit("runs/meter.sql") == merged + 1
    git("revert", "--no-edit", "HEAD")
    assert commit() == merged + 2
