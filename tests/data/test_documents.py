"""Tables in graph flows."""

import asyncio
import re
from decimal import Decimal

import pytest

import perdure
from tests.support.commands import Commands
from tests.support.web import Answer, Web


@pytest.mark.parametrize(
    ("batch", "read", "expected"),
    [
        ("null", "item.amount", [Decimal("0.00"), Decimal("0.10"), Decimal("0.20")]),
        ("2", "item | length", [2, 1]),
    ],
)
async def test_a_loop_goes_over_a_tables_rows_or_batches(simulator, batch, read, expected):
    flow = simulator.load(f"""
    name: sample
    steps:
      - {{name: amounts, use: sql, with: {{query: "SELECT range * 0.10 AS amount FROM range(3)"}}}}
      - name: each
        loop: "{{{{ steps.amounts }}}}"
        batch: {batch}
        parallel: 2
        steps: [{{name: one, use: value, with: {{value: "{{{{ {read} }}}}"}}}}]
    """)
    assert await simulator.run(flow()) == expected


async def test_a_table_with_no_rows_is_false_and_a_table_is_no_list(simulator):
    document = """
    name: sample
    steps:
      - {name: late, use: sql, with: {query: "FROM range({{ trigger.rows }})"}}
      - {name: any, router: [{when: "{{ steps.late }}", steps: [{name: warn, use: value, with: {value: true}}]}]}
    """
    assert [await simulator.run(simulator.load(document)(rows=rows)) for rows in (0, 1)] == [None, True]
    with pytest.raises(perdure.RunFailed, match=r"is a table\. Read its count as steps\.late\.rows"):
        await simulator.run(simulator.load(document.replace("steps.late", "steps.late | length"))(rows=0))


@pytest.mark.parametrize(("paginate", "rows"), [("null", 2), ("true", 2), ("false", 1)])
async def test_read_takes_its_url_and_its_pages_as_http_does(simulator, paginate, rows):
    flow = simulator.load(
        """
        name: sample
        steps:
          - {name: orders, use: read, with: {url: "{{ trigger.shop }}/orders?by={{ trigger.by }}", paginate: PAGINATE}}
        output: "{{ steps.orders.rows }}"
        """.replace("PAGINATE", paginate)
    )
    with Web() as web:
        web.on("/orders", Answer([{"n": 1}], headers={"Link": "</more>; rel=next"}))
        web.on("/more", Answer([{"n": 2}]))
        assert await simulator.run(flow(shop=web.url, by="A&B")) == rows
    assert web.requests[0].query == {"by": "A&B"}


async def test_a_document_has_the_options_of_read_and_write(simulator, tmp_path):
    (tmp_path / "in.csv").write_text('# exported\nphone,born,note\n+49 30 123,12/31/55,"say \\"hi\\""\n,,\n')
    flow = simulator.load(r"""
    name: sample
    steps:
      - name: people
        use: read
        with: {path: "{{ trigger.folder }}/in.csv", comment: "#", escape: '\', century: 1900, empty_rows: skip}
      - name: out
        use: write
        with: {table: "{{ steps.people }}", path: "{{ trigger.folder }}/out.csv", escape_formulas: false}
    """)
    await simulator.run(flow(folder=str(tmp_path)))
    assert (tmp_path / "out.csv").read_text() == 'phone,born,note\n+49 30 123,1955-12-31,"say ""hi"""\n'


async def test_a_warning_about_a_file_shows_in_the_terminal_and_stays_in_the_runs_log(tmp_path, database_url):
    command = Commands(tmp_path, PERDURE_DATABASE_URL=database_url)
    (tmp_path / "in.csv").write_bytes("city\nŁódź\n".encode("cp1250"))
    command.write("f.yaml", "{name: sample, steps: [{name: cities, use: read, with: {path: in.csv}}]}")
    done = await asyncio.to_thread(command, "run", "f.yaml")
    assert done.code == 0 and "[cities] in.csv: it is not UTF-8" in done.err
    async with perdure.Client(database_url) as client:
        (line,) = await client.run(re.search(r"Run (\S+)", done.err)[1]).logs()
    assert (line.step, line.level) == ("cities", "warning") and "`encoding`" in line.message
