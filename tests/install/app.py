"""What an installation is tried on. It imports no other package."""

from uuid import UUID

from perdure import data, flow, step


@step
async def produce(size: int) -> str:
    return "x" * size


@flow
async def large() -> int:
    return len(await produce(1_000_000))


@flow
async def tabular() -> list[dict]:
    ids = [{"id": UUID(int=7)}]
    assert await (await data.Table.from_rows(ids)).to_rows() == ids
    sales = await data.sql("SELECT range % 2 AS shop, range AS cents, DATE '2030-01-01' AS day FROM range(10)")
    query = "SELECT shop, sum(cents)::int AS cents, max(day) AS day FROM sales GROUP BY shop ORDER BY shop"
    return await (await data.sql(query, tables={"sales": sales})).to_rows()
