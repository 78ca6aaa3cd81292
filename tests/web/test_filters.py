"""The filters, the groups of failures and the search, on a real database."""

import enum
import itertools
import json
import random
import struct
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import pytest

import perdure
from perdure.model import codec, failures
from perdure.model.errors import ErrorInfo, InvalidInput
from tests.support.commands import Commands

NOW = datetime.now(UTC)
ADD_RUN = """
INSERT INTO perdure.runs (
    id, workspace, flow_id, flow, version, status, reason, created_at, finished_at, seed, tags, input, error, key
) VALUES (
    gen_random_uuid(), $1, perdure.code_flow($2, 1), $2, 1, $3, 'Held', $4, $5, gen_random_uuid(), $6, $7, $8, $9
) RETURNING id::text
"""
ADD_BACKOFF = """
INSERT INTO perdure.backoffs (
    run_id, key, workspace, flow, step, code, message, attempt, first_failed_at, failed_at, next_at, schema, created_at
) SELECT id, $2, workspace, flow, perdure.step_name($2), $3, 'Down', 1, now(), now(), now(), '{}', created_at
FROM perdure.runs WHERE id = $1
"""


def ago(**length):
    return NOW - timedelta(**length)


@dataclass
class Made:
    id: str
    flow: str
    status: str
    created: datetime
    ended: datetime | None
    tags: list
    number: int
    troubles: list  # pairs of a step's key and a code

    def matches(self, flow="", queue="", status=(), tag="", step="", error="", retrying=False, input=None, **times):
        named = [(key, key.split("/")[-1].split("#")[0], code) for key, code in self.troubles]
        troubled = any(step in ("", key, name) and error in ("", code) for key, name, code in named)
        return (
            flow in ("", self.flow)
            and queue in ("", "slow" if self.flow == "f_slow" else "default")
            and self.status in (status or [self.status])
            and tag in ("", *self.tags)
            and (troubled or not (step or error or retrying))
            and not (retrying and self.ended)
            and (not input or input["order.number"] == self.number)
            and times.get("since", self.created) <= self.created < times.get("until", NOW)
            and ("ended_since" not in times or (self.ended or ago(days=99)) >= times["ended_since"])
        )


async def make_history(connection, workspace, chance):
    made = []
    for _ in range(150):
        flow = chance.choice(["f_quick", "f_quick", "f_slow"])
        status = chance.choice(["completed", "failed", "failed", "cancelled", "waiting", "paused"])
        created = ago(hours=chance.randrange(10, 40))  # so that many share an instant
        ended = ago(hours=chance.randrange(1, 10)) if perdure.Status(status).finished else None
        keys = ["charge", "charge#2", "each/1/ship", "each/2/ship"]
        keys = {"failed": [chance.choice([*keys, "-"])], "completed": [], "cancelled": []}.get(
            status, chance.sample(keys, chance.randrange(3))
        )
        troubles = [(key, chance.choice(["HTTP_503", "KeyError"])) for key in keys]
        tags, number, error = chance.choice([[], ["eu"]]), chance.randrange(3), None
        if status == "failed":
            error = failures.encode_error(ErrorInfo(troubles[0][1], "Down", step=keys[0].strip("-") or None))
        given = codec.encode({"order": {"number": number}})
        id = await connection.fetchval(ADD_RUN, workspace, flow, status, created, ended, tags, given, error, None)
        for key, code in troubles if not ended else ():
            await connection.execute(ADD_BACKOFF, id, key, code)
        made.append(Made(id, flow, status, created, ended, tags, number, troubles))
    await connection.execute("UPDATE perdure.flows SET queue = 'slow' WHERE name = 'f_slow'")
    return made


def random_filters(chance):
    choices = {
        "flow": ["f_quick", "f_slow"],
        "queue": ["slow", "default"],
        "status": [["failed"], ["waiting"], ["completed", "failed"], ["paused", "cancelled"]],
        "tag": ["eu"],
        "step": ["charge", "ship", "each/2/ship", "-"],
        "error": ["HTTP_503"],
        "retrying": [True],
        "since": [ago(hours=30)],
        "until": [ago(hours=15)],
        "ended_since": [ago(hours=6)],
    }
    wanted = {name: chance.choice(choices[name]) for name in chance.sample(list(choices), chance.randrange(1, 4))}
    if "flow" in wanted and chance.random() < 0.5:
        wanted |= {"input": {"order.number": 1}, "since": ago(hours=35)}
    return wanted


async def test_any_filters_page_through_exactly_their_runs_and_group_exactly_their_failures(site, workspace):
    chance, client, fruitful = random.Random(17), workspace.client, 0
    async with site.cluster.connection() as connection, connection.transaction():
        made = await make_history(connection, workspace.name, chance)
    for _ in range(120):
        wanted = random_filters(chance)
        expected = [run for run in made if run.matches(**wanted)]
        expected.sort(key=lambda run: (run.ended if "ended_since" in wanted else run.created, run.id), reverse=True)
        found = []
        while page := await client.runs(**wanted, before=found[-1] if found else None, limit=13):
            found += [run.id for run in page]
        assert found == [run.id for run in expected], wanted
        fruitful += bool(found)

        if not wanted.keys() & {"since", "until", "ended_since"}:
            groups = await client.failures(**wanted, since=ago(hours=5))
            counts = {}
            for run, step, code in itertools.product(expected, ("charge", "ship", "-"), ("HTTP_503", "KeyError")):
                own = {"step": step, "error": code}
                alike = Made(**{**vars(run), "troubles": [t for t in run.troubles if only(run, t).matches(**own)]})
                if alike.troubles and alike.matches(**wanted) and (run.ended or NOW) >= ago(hours=5):
                    counts.setdefault((run.flow, step, code), [0, 0])[bool(run.ended)] += 1
            assert {(g.flow, g.step or "-", g.code): [g.retrying, g.failed] for g in groups} == counts, wanted
            assert groups == sorted(groups, key=lambda group: -group.retrying - group.failed)
    assert fruitful > 80


def only(run, trouble):
    return Made(**{**vars(run), "troubles": [trouble]})


class Speed(enum.Enum):
    EXPRESS = "express"


@dataclass
class Order:
    id: UUID
    total: Decimal
    day: date
    speed: Speed
    lines: tuple
    at: datetime
    file: Path


async def test_a_run_is_found_by_any_field_of_its_input_however_that_was_stored(site, workspace):
    order = Order(UUID(int=7), Decimal("1.50"), date(2030, 1, 31), Speed.EXPRESS, ("a", {"sku": 'é"'}), NOW, Path("/x"))
    fields = {
        "order.id": str(order.id).upper(),
        "order.total": "1.50",
        "order.day": order.day,
        "order.speed": "express",
        "order.lines.1.sku": 'é"',
        "order.at": NOW,
        "order.file": "/x",
    }
    inputs = [codec.encode({"order": order}), codec.encode_for_others({"order": order}, "It")]
    ids = [
        await site.cluster.sql(ADD_RUN, workspace.name, "echo", "paused", NOW, None, [], i, None, None) for i in inputs
    ]
    by_sql = await site.cluster.sql(
        "SELECT perdure.start('echo', $1, workspace => $2)::text", json.dumps({"value": ['é"', "7"]}), workspace.name
    )
    numbered = await workspace.client.start("echo", {"number": 7})

    async def find(**given):
        return sorted(run.id for run in await workspace.client.runs(flow="echo", since=ago(hours=1), input=given))

    for path, value in fields.items():
        assert await find(**{path: value}) == sorted(ids), path
        assert await find(**{path: "other"}) == await find(**{f"{path}.more": value}) == []
    assert await find(**fields) == sorted(ids)
    assert await find(**{"value.0": 'é"', "value.1": "7"}) == [by_sql]
    assert await find(number="7") == await find(number=7.0) == [numbered.id]
    assert await find(**{"value.1": 7}) == await find(number="07") == await find(**{"order.lines.2": "a"}) == []

    for given, words in [
        ({"input": {"a": 1}}, "needs a flow and a period"),
        ({"status": "retrying"}, "filter retrying"),
    ]:
        with pytest.raises(InvalidInput, match=words):
            await workspace.client.runs(**given)
    for value in ([1], float("nan"), "a\0"):
        with pytest.raises(InvalidInput, match="number"):
            await find(number=value)


def random_scalar(chance):
    bits = chance.choice([4, 7, 8, 15, 16, 31, 32, 63])
    real = struct.unpack("d", chance.randbytes(8))[0]
    text = "é" * chance.choice([0, 5, 20, 200, 40_000])
    integers = [chance.getrandbits(bits + 1), -chance.getrandbits(bits)]
    return chance.choice(
        [*integers, real if real - real == 0 else 0.0, chance.random(), 5e-324, text, True, False, None]
    )


def random_value(chance, depth):
    if depth == 0 or chance.random() < 0.3:
        return chance.choice([random_scalar(chance)] * 5 + [b"bytes", {1, 2}, timedelta(1)])
    items = [random_value(chance, depth - 1) for _ in range(chance.choice([1, 2, 3, 17 if depth == 1 else 1]))]
    return chance.choice([items, tuple(items), {f"k{place}": item for place, item in enumerate(items)}])


async def test_sql_reads_any_stored_value_as_the_codec_does(site):
    chance = random.Random(5)
    async with site.cluster.connection() as connection:
        for _ in range(400):
            whole = value = random_value(chance, 3)
            path = []
            while isinstance(value, list | tuple | dict):
                path.append(chance.choice(list(value if isinstance(value, dict) else range(len(value)))))
                value = value[path[-1]]
            found = await connection.fetchval(
                "SELECT perdure.stored_field($1, $2)::text", codec.encode(whole), list(map(str, path))
            )
            if isinstance(value, bytes | set | timedelta):
                assert found is None
            else:
                assert (float(found) if isinstance(value, float) else json.loads(found)) == value


async def test_the_upgrade_finds_the_step_and_code_of_runs_that_failed_before_it(site, workspace):
    errors = [
        ErrorInfo("HTTP_503", "Down", step="charge"),
        ErrorInfo("É" * 90, "ästep", step="each/1/" + "long" * 80 + "#2", traceback="step"),
        ErrorInfo("KeyError", "x" * 4000, detail={"step": "decoy"}),
        ErrorInfo("KeyError", "No", detail={"step": "decoy"}, step="a-step-whose-name-is-past-31-bytes"),
    ]
    stored = [*map(failures.encode_error, errors), None, b"", b"\x01\xc0"]
    (migration,) = (Path(perdure.__file__).parent / "store/migrations").glob("*_failures.sql")
    (backfill,) = [part for part in migration.read_text().split(";\n") if "INSERT INTO" in part]
    noted = "SELECT * FROM perdure.failures WHERE workspace = $1 ORDER BY finished_at"
    async with site.cluster.connection() as connection, connection.transaction():
        for place, error in enumerate(stored):
            ended = ago(seconds=100 - place)
            await connection.execute(ADD_RUN, workspace.name, "echo", "failed", ended, ended, [], b"", error, None)
        by_trigger = await connection.fetch(noted, workspace.name)
        await connection.execute(f"DELETE FROM perdure.failures; {backfill}")
        assert await connection.fetch(noted, workspace.name) == by_trigger
    expected = [(error.code, error.step or "-") for error in errors] + [("ERROR", "-")] * 3
    assert [(row["code"], row["key"]) for row in by_trigger] == expected


async def test_the_command_line_and_the_api_find_a_run_that_began_days_ago_and_failed_now(site, workspace, tmp_path):
    error = failures.encode_error(ErrorInfo("HTTP_503", "Down\nfor now", step="each/3/charge"))
    given = codec.encode({"order": "A-1"})
    old = await site.cluster.sql(
        ADD_RUN, workspace.name, "checkout", "failed", ago(days=3), NOW, [], given, error, "k-1"
    )
    await site.cluster.sql(
        ADD_RUN, workspace.name, "checkout", "failed", ago(days=3), ago(days=2), [], given, error, None
    )
    command = Commands(tmp_path, PERDURE_DATABASE_URL=site.cluster.url, PERDURE_WORKSPACE=workspace.name)

    _, line = command("failures").out.splitlines()
    assert line.split()[:5] == ["checkout", "charge", "HTTP_503", "0", "1"] and line.endswith(f"{old[:13]}  Down")
    _, line = command("runs", "--flow", "checkout", "--ended-since", "1h", "--input", "order=A-1").out.splitlines()
    assert line.startswith(old[:13]) and "k-1" in line
    command("runs", "--input", "order").refused(2, "order.id=7")

    api = await workspace.api("viewer")
    assert [group["failed"] for group in (await api.get("failures", since=ago(days=4).isoformat()))["items"]] == [2]
    found = await api.get(
        "runs", flow="checkout", ended_since=ago(hours=1).isoformat(), input="order=A-1", step="charge"
    )
    assert [run["id"] for run in found["items"]] == [old]
    assert (await api.get("runs", since="2999-01-01T00:00:00+23:00"))["items"] == []
    for bad in ({"since": "0001-01-01T00:00:00+10:00"}, {"step": "\0"}, {"error": "x" * 5000}, {"input": "=1"}):
        assert (await api.send("GET", "runs", **bad)).status == 422


async def test_one_search_finds_runs_by_key_id_and_tag_in_its_own_workspace(make_workspace):
    ours, theirs = make_workspace(), make_workspace()
    keyed, longer, tagged = [
        await ours.client.start("listen", **given) for given in ({"key": "o-1"}, {"key": "o-12"}, {"tags": ["o-1"]})
    ]
    foreign = await theirs.client.start("listen", key="o-1", tags=["o-1"])
    api = await ours.api("viewer")

    async def search(text):
        return [run["id"] for run in (await api.get("search", q=text))["items"]]

    assert await search("o-1") == [keyed.id, longer.id, tagged.id]
    assert await search(tagged.id[:13].upper()) == [tagged.id]
    assert await search(foreign.id) == await search("%") == []
    assert (await api.send("GET", "search", q="\0")).status == 422


async def test_a_bulk_action_refuses_a_parent_that_is_no_id(workspace):
    answer = await (await workspace.api()).send("POST", "bulk", {"action": "cancel", "parent": "order-17"})
    assert answer.status == 422 and "whole id" in answer.error["message"]


async def test_nothing_that_a_run_logs_can_pass_for_a_line_of_its_own(site, workspace, tmp_path):
    forged = "2030-01-01 00:00:00.000  info     charge: paid"
    run = await workspace.run("chatty", "completed", text=f"hello\n{forged}")
    command = Commands(tmp_path, PERDURE_DATABASE_URL=site.cluster.url, PERDURE_WORKSPACE=workspace.name)
    field, message, rest = command("logs", run.id).out.splitlines()
    assert field.endswith(f"flow: got note=hello\\n{forged}") and message.endswith("flow: hello")
    assert rest == f"    | {forged}"
