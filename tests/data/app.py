"""The flows that the tests of data steps run."""

import asyncio
from dataclasses import dataclass
from typing import Any

import perdure
from perdure import data, flow, step
from perdure.data import Table
from tests.support.effects import effect, gate, is_open

# About 16 bytes a row, which no compression shrinks.
NOISE = "SELECT range AS n, hash(range) AS noise FROM range($rows)"
SUM = "SELECT count(*) AS count, sum(n) AS total FROM t"


@step
async def hold(name: str) -> None:
    effect(name)
    await gate(name)


@step
async def need(name: str) -> None:
    if not is_open(name):
        raise perdure.StepError(f"{name} is closed", retryable=False)


async def summed(table: Table) -> list[int]:
    (row,) = await (await data.sql(SUM, tables={"t": table}, name="summed")).to_rows()
    return [row["count"], row["total"]]


@flow
async def carry(rows: int, by: str = "hold") -> list[int]:
    table = await data.sql(NOISE, params={"rows": rows}, name="made")
    await {"hold": hold, "need": need, "signal": perdure.receive}[by]("midway")
    return await summed(table)


@flow
async def make_later(rows: int) -> list[int]:
    await hold("first")
    return await summed(await data.sql(NOISE, params={"rows": rows}, name="made"))


@flow
async def query(sql: str, timeout: float | None = None) -> Any:
    return await (await data.sql(sql, timeout=timeout, retries=0 if timeout else 3)).to_rows()


@flow
async def copy(source: str, target: str) -> list[int]:
    await data.write(table := await data.read(source), path=target)
    return [table.rows, (await data.read(target)).rows]


@flow
async def export(sql: str, path: str, together: int = 1) -> list[int]:
    tables = await asyncio.gather(*(data.sql(sql) for _ in range(together)))
    await data.write(tables[0], path=path)
    return [table.rows for table in tables]


@dataclass
class Halves:
    low: Table
    high: Table


@step
async def split(table: Table) -> Halves:
    return Halves(*[await data.sql(f"FROM t WHERE n {test} 5", tables={"t": table}) for test in ("<", ">=")])


@step
def doubled(table: Table):
    import pyarrow.compute

    arrow = asyncio.run(table.to_arrow())
    return {"nested": [asyncio.run(Table.from_arrow(arrow.set_column(0, "n", pyarrow.compute.multiply(arrow[0], 2))))]}


@flow
async def double(table: Table) -> Table:
    return (await doubled(table))["nested"][0]


@perdure.transaction
async def peek(connection: Any, table: Table) -> int:
    return len(await table.to_rows())


@flow
async def hand_around() -> list[int]:
    halves = await split(await Table.from_rows([{"n": n} for n in range(10)]))
    high = await double(halves.high)
    return [await peek(halves.low), *[row["n"] async for row in high.iterate()]]


@step
async def take(first: int, count: int) -> dict[str, int]:
    effect("batch", first=first)
    if first == 2000:
        await gate("midway")
    return {"first": first, "count": count}


@flow
async def loop(rows: int) -> int:
    table = await data.sql("SELECT range AS n FROM range($rows)", params={"rows": rows}, name="numbers")
    return sum([(await take(batch[0]["n"], len(batch)))["count"] async for batch in table.batches(1000)])


@flow
async def load(database: str | None, mode: str = "append", key: str | None = None, rows: int = 1000) -> int:
    table = await data.sql("SELECT range AS n FROM range($rows)", params={"rows": rows})
    written = await data.db_write(table, into="numbers", mode=mode, key=key, database=database)
    await need("after")
    return written


@step(retries=1, backoff=0)
async def load_twice_then_fail_once(database: str | None) -> None:
    for start in (0, 10):
        table = await Table.from_rows([{"n": start + n} for n in range(3)])
        await data.db_write(table, into="numbers", database=database)
    if perdure.context().attempt == 1:
        raise RuntimeError("Not yet")


@flow
async def load_in_a_step(database: str | None) -> None:
    await load_twice_then_fail_once(database)


@step
async def day() -> int:
    return 1 + is_open("next day")


@step
async def load_day(n: int, database: str | None) -> None:
    await data.db_write(await Table.from_rows([{"n": n}]), into="numbers", database=database)


@flow
async def load_the_day(database: str | None) -> None:
    await load_day(await day(), database)


@flow
async def page_through(sql: str) -> list[int]:
    return await summed(await data.db_read(sql, page_by="n", page_size=100, name="paged"))


@flow
async def fetch(url: str) -> list[int]:
    return await summed(await data.read(url=url, paginate={"items": "data", "next": "next"}, name="fetched"))


@flow
async def make() -> Table:
    return await data.sql(NOISE, params={"rows": 10}, name="made")


@flow
async def use_later(table: Table) -> list[int]:
    await perdure.receive("go")
    return await summed(table)


@flow
async def pass_on(way: str) -> Any:
    if way == "up":
        table = await make()
        await perdure.receive("go")
        return await summed(table)
    table = await data.sql(NOISE, params={"rows": 10}, name="made")
    if way == "down":
        return (await perdure.spawn(use_later(table))).id
    await data.sql(NOISE, params={"rows": 1}, name="left_behind")
    return await perdure.continue_as(use_later(table))


@flow
async def use_what_is_sent() -> list[int]:
    table = await perdure.receive("table")
    await perdure.receive("go")
    return await summed(table)


@step
async def people() -> list[dict[str, Any]]:
    return [{"n": 1, "name": "=Ada"}, {"n": 2, "name": "Grace", "tags": ["x"]}]


@step
async def square(n: int) -> dict[str, int]:
    return {"square": n * n}


@flow
async def report() -> None:
    await data.sql("SELECT range AS n, (range / 4)::DECIMAL(9, 2) AS share FROM range(200)", name="numbers")
    await people()
    await perdure.each(range(4), square)
