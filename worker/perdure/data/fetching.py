"""The items of a paginated JSON API as a table, with a step for each page."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, cast

from perdure.actions.call_context import grouped
from perdure.actions.http_client.pages import Paging, fetch_page, pages
from perdure.actions.http_client.request import Arguments
from perdure.data.duck import Duck, Parquet, literal
from perdure.data.files.objects import read_objects
from perdure.data.files.options import Options
from perdure.data.steps import count_rows, data_step
from perdure.data.workdir import WorkDir
from perdure.model.tables import Table

_PAGE_TIMEOUT = 60.0


async def fetch(name: str, limits: dict[str, Any], given: dict[str, Any], types: Mapping[str, str] | None) -> Table:
    request = cast(Arguments, {key: value for key, value in given.items() if key != "paginate"})
    paging = given.get("paginate", True)
    if isinstance(paging, bool):
        paging = Paging() if paging else Paging(max_pages=1, truncate=True)
    step: Any = _page.options(name="page", **{"timeout": _PAGE_TIMEOUT, **limits})

    async def body() -> Table:
        kept: list[Any] = [page async for page in pages(step, request, paging)]
        return await _combine.options(name="combine", **limits)([page["items"] for page in kept], types)

    return await grouped(name, body, given)


@data_step
async def _page(request: Arguments, paging: Paging, position: Any) -> dict[str, Any]:
    """The items stay JSON, since only all pages together tell their types."""
    page = await fetch_page(request, paging, position)
    items = [json.dumps(item) for item in page["body"]]

    def job(duck: Duck) -> Parquet:
        (lines := duck.file("jsonl")).write_text("\n".join(items))
        return duck.save(f"SELECT json AS item FROM read_ndjson_objects({literal(lines)})")

    with WorkDir() as workdir:
        table = await workdir.make(job)
    count_rows(table.rows)
    return {"items": table, "next": page["next"]}


@data_step
async def _combine(pages: list[Table], types: Mapping[str, str] | None) -> Table:
    with WorkDir() as workdir:
        files = ", ".join([literal((await workdir.take(page)).path) for page in pages])

        def job(duck: Duck) -> Parquet:
            lines = duck.file("jsonl")
            duck.all(f"COPY (FROM read_parquet([{files}])) TO {literal(lines)} (FORMAT csv, HEADER false, QUOTE '')")
            return read_objects(duck, lines, Options(name="The response", types=dict(types or {})), one_a_line=True)

        return await workdir.make(job)
