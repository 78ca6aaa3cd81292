"""Each mistake gets a short message that names its cause."""

import socket

import pytest

from perdure.model.errors import InvalidInput
from perdure.model.files import decode_text, parse_json
from tests.support.cluster import APPS

BASICS = APPS / "basics.py"


def test_with_no_database_a_worker_asks_for_one_and_nothing_is_made(alone):
    alone("worker", BASICS).refused(2, "--database-url")
    alone("runs").refused(2, "No database is named")
    alone("migrate").refused(2, "No database is named")
    assert list(alone.folder.iterdir()) == []


def test_an_unreachable_database_is_named_without_its_password(alone):
    with socket.socket() as dead_end:
        dead_end.bind(("127.0.0.1", 0))
        url = f"postgresql://user:hunter2@127.0.0.1:{dead_end.getsockname()[1]}/db"
        for command in (["runs"], ["worker", BASICS]):
            done = alone(*command, "--database-url", url)
            done.refused(1, "Cannot use the database at postgresql://user:***@127.0.0.1")
            assert "hunter2" not in done.err


@pytest.mark.empty_database
async def test_a_schema_that_is_missing_or_newer_is_refused(perdure, cluster):
    perdure("runs").refused(1, "has no Perdure schema", "perdure migrate")
    perdure("worker", BASICS, "--no-migrate").refused(1, "perdure migrate")
    assert perdure("migrate", "--json").json["applied"]
    assert "already" in perdure("migrate").out
    await cluster.sql("INSERT INTO perdure.migrations (version) VALUES (9999)")
    for command in (["runs"], ["migrate"], ["worker", BASICS]):
        perdure(*command).refused(1, "version 9999, newer than this release")


def test_an_app_that_cannot_be_loaded_says_where(perdure):
    perdure.write("broken.py", "import perdure\nimport nothing_by_this_name\n")
    perdure.write("empty.py", "")
    perdure("worker", "broken.py").refused(2, "No module named 'nothing_by_this_name'", "broken.py:2")
    perdure("run", "absent.py:flow").refused(2, "There is no file absent.py")
    perdure("run", "empty.py").refused(2, "defines no flow")


def test_a_wrong_flow_or_input_starts_nothing(perdure):
    perdure("run", f"{BASICS}:quik").refused(2, 'no flow "quik". Did you mean quick?')
    perdure("run", BASICS).refused(2, "Name one, as in")
    perdure("run", f"{BASICS}:long", "--input", '{"steps": "x"}').refused(2, '"steps": Expected `int`, got `str`')
    perdure("start", "quik").refused(2, "Did you mean quick?")
    perdure("start", "quick", "--input", "{name: 1}").refused(2, "--input is not JSON", "line 1, column 2")
    perdure("start", "quick", "--input", "@absent.json").refused(2, "Cannot read absent.json")
    perdure("start", "quick", "--input", "@-", stdin=f'{{"name": "{"x" * 17_000_000}"}}').refused(2, "limit of 16 MiB")
    perdure("show", "abc").refused(2, "There is no run abc")
    assert perdure("runs", "--json").json == []


def test_flags_are_checked_and_are_also_environment_variables(alone):
    alone("worker", "--lease", "soon").refused(2, "--lease", "90s, 15m")
    alone("worker", PERDURE_MEMORY_LIMIT="lots").refused(2, "--memory-limit", "512MB")
    alone("worker", "--metrics", "nowhere").refused(2, "HOST:PORT")
    alone("start", "quick", PERDURE_VERSION="0.1.0").refused(2, "--version (or $PERDURE_VERSION)")
    alone("--json", "runs").refused(2, "Flags go after the command")


def test_a_flow_or_a_document_in_place_of_an_app_is_refused_before_anything_starts(alone):
    alone.write("flow.yaml", "name: empty")
    alone("dev", "app.py:checkout").refused(2, "give app.py alone")
    alone("dev", "flow.yaml").refused(2, "perdure publish flow.yaml")
    alone("run", "flow.yaml", "--version", "2").refused(2, "runs as it is written")
    assert not (alone.folder / ".perdure").exists()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'{\n"a": "caf\xe9"}', "in.json:2: the byte 0xE9 is not UTF-8"),
        (b"", "is empty"),
        (b'{"a": 1, "a": 2}', "'a' is given twice"),
        (b'{"a": 1e999}', "1e999 is not a number"),
        (b"[" * 100_000, "nested more than 100 deep"),
    ],
    ids=["code page", "empty", "repeated key", "overflow", "nesting"],
)
def test_a_file_that_cannot_be_read_for_certain_is_refused(data, message):
    with pytest.raises(InvalidInput, match=message):
        parse_json(decode_text(data, "in.json"), "in.json")
