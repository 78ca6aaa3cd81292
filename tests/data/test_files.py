"""Files as people save them, and files as Perdure writes them."""

import asyncio
import csv
import gzip
import io
import json
from datetime import UTC, date, datetime
from decimal import Decimal

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from perdure import StepError
from perdure.data import Table, read, sql, write

CLEAN = "zip,name,amount,day\n01067,Müller €,1234.50,2024-01-31\n80331,Ng,-0.25,2024-02-01\n"
ROWS = [
    {"zip": "01067", "name": "Müller €", "amount": Decimal("1234.50"), "day": date(2024, 1, 31)},
    {"zip": "80331", "name": "Ng", "amount": Decimal("-0.25"), "day": date(2024, 2, 1)},
]
GERMAN = "zip;name;amount;day\r\n01067;Müller €;1.234,50;31.01.2024\r\n80331;Ng;-0,25;01.02.2024\r\n"
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "german excel": GERMAN.encode("cp1252"),
    "excel's hint": "sep=;\r\n" + GERMAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "old mac": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "title with another line end": "Orders\n" + CLEAN.replace("\n", "\r\n"),
    "header of two lines": CLEAN.replace("zip", '"zip\n"'),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "title": "Orders\nExported, today\n\n" + CLEAN,
    "padded title": "Orders,,,\n,,,\n" + CLEAN,
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "space after commas": CLEAN.replace(",", ", "),
    "us": CLEAN.replace("1234.50", '"1,234.50"').replace("2024-01-31", "1/31/2024").replace("2024-02-01", "2/1/2024"),
}


@pytest.mark.parametrize("way", SAVED)
async def test_a_file_gives_the_same_table_however_it_was_saved(load, way):
    assert await load(SAVED[way]) == ROWS


async def test_a_stray_carriage_return_costs_no_character(load):
    assert await load("a,b\r\nx,y\r\nx,y\r z,y\r\n") == [{"a": a, "b": "y"} for a in ("x", "x", " z")]


WORDS = st.text('ab é,;|\t"\n', max_size=6).map(lambda text: f"x{text}x")
ROW = st.fixed_dictionaries(
    {
        "id": st.integers(-(10**20), 10**20),
        "code": st.integers(0, 99).map("{:04}".format),
        "note": st.none() | WORDS,
        "price": st.decimals(-9999, 9999, places=2),
        "day": st.dates(date(1900, 1, 1)),
    }
)


@settings(max_examples=25, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    rows=st.lists(ROW, max_size=5),
    delimiter=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    title=st.sampled_from([[], [["Report"]], [["Report, final"], []]]),
    mark=st.sampled_from(".,"),
)
def test_any_dialect_is_found(load, rows, delimiter, ending, quoting, encoding, title, mark):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator=ending, quoting=quoting)
    writer.writerows([*title, ["id", "code", "note", "price", "day"]])
    writer.writerows([r["id"], r["code"], r["note"], str(r["price"]).replace(".", mark), r["day"]] for r in rows)
    assert asyncio.run(load(text.getvalue().encode(encoding))) == rows


@pytest.mark.parametrize(
    ("usual", "late", "first", "last"),
    [
        ("1", "007", "1", "007"),
        ("1", "0x1F", "1", "0x1F"),
        ("1", "1.5", Decimal("1.0"), Decimal("1.5")),
        ("1", "9" * 20, 1, 10**20 - 1),
        ("1.5", "1.255", Decimal("1.5"), Decimal("1.255")),
        ("", "5", None, 5),
        ("2024-01-01", "2024-01-01 10:00", datetime(2024, 1, 1), datetime(2024, 1, 1, 10)),
        ("01/02/2024", "13/02/2024", date(2024, 2, 1), date(2024, 2, 13)),
        ("true", "t", "true", "t"),
    ],
)
async def test_a_late_value_changes_its_columns_type_and_is_never_changed_itself(load, usual, late, first, last):
    rows = await load("k,v\n" + f"a,{usual}\n" * 2500 + f"a,{late}\n")
    assert [(row["v"], type(row["v"])) for row in (rows[0], rows[-1])] == [(first, type(first)), (last, type(last))]


@pytest.mark.parametrize(
    ("content", "message", "options", "settled"),
    [
        (
            "k,v\n\na,01/02/2024\n",
            r"a.csv:3: .*two dates.*`date_format`",
            {"date_format": "%m/%d/%Y"},
            date(2024, 1, 2),
        ),
        ("k;v\na;1.234\n", r"a.csv:2: '1.234' in the column \"v\".*`decimal`", {"decimal": ","}, 1234),
        ('k,v\n"a\nb",1\nc,2,3\n', r"a.csv:4: the row has 3 cells.*`broken_rows", {"broken_rows": "skip"}, 1),
        ("k,v\nc\na,1\n", r"a.csv:2: the row has 1 cells", {"broken_rows": "skip"}, 1),
        ("k,v\na,Привет\n".encode("cp1251"), r"a.csv:2: .*`encoding`", {"encoding": "cp1251"}, "Привет"),
        ("a,1\nb,2\n", r"a.csv:1: .*looks like data.*`header", {"header": False}, 1),
        ("v,V\n1,2\n", r'a.csv:1: 2 columns are called "v"', {"header": False, "skip": 1}, 2),
        ("Who,,What,\ni,j,k,v\na,b,c,1\n", r"a.csv:1: .*this line or the next.*`skip: 1`", {"skip": 1}, 1),
        ("From,Ada\nk,j,v\na,b,1\n", r"a.csv:2: the row has 3 cells.*`skip`", {"skip": 1}, 1),
    ],
)
async def test_a_doubt_names_the_line_the_cause_and_the_option_that_settles_it(
    load, content, message, options, settled
):
    with pytest.raises(StepError, match=message) as caught:
        await load(content)
    assert (caught.value.code, caught.value.retryable) == ("BAD_FILE", False)
    assert [*(await load(content, **options))[0].values()][-1] == settled


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.csv", 'k,v\na,1\nb,"2\nc,3\n', {}, "a.csv:3: a quote is not closed"),
        ("a.csv", "k,v\na,1\nb,1.5\n", {"types": {"v": "int"}}, "a.csv:3: '1.5' .* is no INTEGER"),
        ("a.csv", "k,v\né,1\n".encode() + b"\xe9,2\n", {}, "a.csv:3: the byte 0xE9 is not UTF-8"),
        ("a.csv", "k,amount\n", {"types": {"amout": "int"}}, "Did you mean amount"),
        ("a.csv", "\n", {}, "it is empty"),
        ("a.csv.gz", gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "cut short"),
        ("a.jsonl", '{"a": 1}\n\n{"a": }\n', {}, "a.jsonl:3: it is not JSON"),
        ("a.json", '[{"a": 1},\n{"a": 2}', {}, "a.json:2: it is not JSON"),
        ("a.json", '[{"a": 1.5}, {"a": 12345678901234567}]', {}, "would lose digits"),
        ("a.json", '[{"a": 1, "A": 2}]', {}, "SQL ignores case"),
        ("a.json", "", {}, "it is empty"),
        ("a.parquet", "PAR1", {}, "not Parquet"),
        ("a.xlsx", "k,v\n", {}, "not an xlsx workbook"),
    ],
)
async def test_a_broken_file_is_refused_with_the_cause(load, name, content, options, message):
    with pytest.raises(StepError, match=message):
        await load(content, name, **options)


async def test_a_value_that_keeps_numbers_from_being_typed_is_named(load, caplog):
    assert (await load("zip,v\n01067,1\n80331,2\n20095,n/a\n"))[0] == {"zip": "01067", "v": "1"}
    (warning,) = caplog.messages
    assert """the column "v" is read as text, because of 'n/a'""" in warning


async def test_a_file_with_no_rows_can_still_be_summed(tmp_path):
    (path := tmp_path / "a.csv").write_text("name,amount\n")
    table = await sql("SELECT sum(amount) AS total FROM t WHERE name <> 'x'", tables={"t": await read(str(path))})
    assert await table.to_rows() == [{"total": None}]


async def test_types_and_nulls_say_what_a_column_is(load):
    rows = await load("a,b,c\n12,007,2024-01-01T01:00+01:00\n3,N/A,\n", types={"a": "text", "b": "int"}, nulls=["N/A"])
    assert rows == [{"a": "12", "b": 7, "c": datetime(2024, 1, 1, tzinfo=UTC)}, {"a": "3", "b": None, "c": None}]


async def test_json_keeps_its_text_its_digits_and_its_late_keys(load):
    rows = [
        {"id": 2**64 - 1, "day": "01-02-2024", "at": "12:30", "deep": {"tags": ["a"]}, "any": 1, "late": None}
    ] * 3000
    rows += [rows[0] | {"any": "one", "late": True}]
    assert await load(json.dumps(rows, indent=1).encode("utf-16"), "a.json") == rows
    assert await load("\r\n\r\n".join(map(json.dumps, rows)), "a.jsonl") == rows
    assert await load("[]", "a.json") == []


async def test_a_sheet_is_read_as_it_is_shown(load):
    book = openpyxl.Workbook()
    for row in (
        ["Orders"],
        [],
        ["zip", "name", "amount", "day"],
        [1067, "Müller €", 1234.5, datetime(2024, 1, 31)],
        [],
    ):
        book.active.append(row)
    book.active.append(["80331", "Ng", 0.05 - 0.3 + 1e-16, datetime(2024, 2, 1)])
    book.active["A4"].number_format = "00000"
    book.save(content := io.BytesIO())
    assert await load(content.getvalue(), "a.xlsx") == ROWS

    book.create_sheet("Notes").append(["note"])
    book.save(content := io.BytesIO())
    with pytest.raises(StepError, match="which `sheet` to read: Sheet, Notes"):
        await load(content.getvalue(), "a.xlsx")
    assert await load(content.getvalue(), "a.xlsx", sheet="Sheet") == ROWS


@pytest.mark.parametrize("suffix", ["csv", "tsv.gz", "json", "jsonl", "parquet", "xlsx"])
async def test_what_is_written_reads_back_the_same(tmp_path, suffix):
    path = await write(await Table.from_rows(ROWS), path=str(tmp_path / f"out.{suffix}"))
    table = await read(path, types={"amount": "DECIMAL(9,2)", "day": "DATE"})
    assert await table.to_rows() == ROWS
    assert [file.name for file in tmp_path.iterdir()] == [f"out.{suffix}"]


async def test_a_reader_of_a_file_that_is_replaced_sees_the_old_one_whole(tmp_path):
    (path := tmp_path / "out.csv").write_text("n\n1\n2\n")
    with path.open() as reader:
        await write(await sql("SELECT 3 AS n"), path=str(path))
        assert (reader.read(), path.read_text()) == ("n\n1\n2\n", "n\n3\n")


async def test_text_that_is_written_never_becomes_a_formula(tmp_path):
    live = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1"]
    table = await sql("""SELECT unnest($texts) AS "=name", -1 AS n""", params={"texts": [*live, "-5", "plain"]})
    await write(table, path=str(tmp_path / "a.csv"))
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=name", "n"],
            *([f"'{t}", "-1"] for t in live),
            ["-5", "-1"],
            ["plain", "-1"],
        ]

    await write(table, path=str(tmp_path / "a.xlsx"))
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in ("=name", *live, "-5", "plain")]
