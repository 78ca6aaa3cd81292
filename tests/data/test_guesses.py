"""Nothing in a text file is guessed or left out without a refusal or a warning that names an option."""

import gzip
import io
import json
import re
import zipfile
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest

from perdure import StepError
from perdure.data import read
from perdure.data.duck import Duck
from perdure.data.files import archives


def last(rows):
    return [[*row.values()][-1] for row in rows]


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def short(value):
    return ascii(value)[:40]


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ('sizes,kg\n"38,40",1.250\n"42,44",2.375\n', {"decimal": "."}, [Decimal("1.25"), Decimal("2.375")]),
        ("price\tcount\n12,50\t1.250\n", {"decimal": ","}, [1250]),
        ("version;count\n1.5;1.250\n", {"decimal": ","}, [1250]),
        ("version\tkg\n1.5\t1,250\n", {"decimal": ","}, [Decimal("1.25")]),
        ("company\nAcme\nGlobex\nInitech, Inc\n", {"delimiter": "\t"}, ["Acme", "Globex", "Initech, Inc"]),
        ("name\nByron, Ada\nRay, Bob\n", {"delimiter": "\t"}, ["Byron, Ada", "Ray, Bob"]),
        ("name,\nAda,London\nBob,Paris\n", {"skip": 0}, ["London", "Paris"]),
        ("name,,\nAda,36,London\n", {"skip": 0}, ["London"]),
        ("Firma\nAcme\nRed Team, Kansas City\n", {"delimiter": "\t"}, ["Acme", "Red Team, Kansas City"]),
        ("name,\nRed Team,Kansas City\nBlue Team,Paris\n", {"skip": 0}, ["Kansas City", "Paris"]),
        ("Ada,a@x.test\nBob,b@x.test\n", {"header": False}, ["a@x.test", "b@x.test"]),
        ("From,Ada\n\nk,v\na,1\n", {"skip": 2}, [1]),
        ("Report:,Staff,\nname,city,team\nAda,London,Red\n", {"skip": 1}, ["Red"]),
        ('id\ttitle\n1\t"Heroes" live\n2\t"plain"\n', {"quote": ""}, ['"Heroes" live', '"plain"']),
        ("id,title\n1,'a,b'\n2,'it''s'\n", {"quote": "'"}, ["a,b", "it's"]),
        ('id,t\n1,"say \\"hi\\""\n2,C:\\data\n3,a\\,b\\\\\n', {"escape": "\\"}, ['say "hi"', "C:\\data", "a,b\\"]),
        ('# today, by tool\n# units: kg\nid,t\n1,"a\n# b"\n# end\n2,#2\n', {"comment": "#"}, ["a\n# b", "#2"]),
        ("# today, by tool\nid,kg\n1,2\n", {"comment": "#"}, [2]),
        ("<html>\n<body>Please log in</body>\n", {"format": "csv"}, ["<body>Please log in</body>"]),
        ('{"error":"log in"}', {"format": "json"}, ["log in"]),
        (zipped({"a.csv": "k\n1\n", "b/c.json": '[{"k": 2}]'}), {"member": "b/c.json"}, [2]),
    ],
    ids=short,
)
async def test_a_refusal_names_the_option_that_settles_it(load, caplog, content, options, values):
    with pytest.raises(StepError, match=f"`{next(iter(options))}") as caught:
        await load(content)
    assert caught.value.code == "BAD_FILE"
    caplog.clear()
    assert last(await load(content, **options)) == values
    assert f"`{next(iter(options))}" not in caplog.text


BORN = "k,born\na,12/31/55\nb,1/25/88\n"


@pytest.mark.parametrize(
    ("content", "guessed", "options", "values"),
    [
        (BORN, [date(2055, 12, 31), date(1988, 1, 25)], {"century": 1900}, [date(1955, 12, 31), date(1988, 1, 25)]),
        (BORN, [date(2055, 12, 31), date(1988, 1, 25)], {"century": 1990}, [date(2055, 12, 31), date(2088, 1, 25)]),
        ("k;Tag\na;31.01.24\n", [date(2024, 1, 31)], {"century": 2000}, [date(2024, 1, 31)]),
        ("k,city\na,Łódź\n".encode("cp1250"), ["£ódŸ"], {"encoding": "cp1250"}, ["Łódź"]),
        ("Orders\nk,v\na,1\n", [1], {"skip": 1}, [1]),
        ("Staff,\nName,City\nAda,London\n", ["London"], {"skip": 1}, ["London"]),
        ("Pets,\nkind,sound\nCat,Purr\nDog,Bark\n", ["Purr", "Bark"], {"skip": 1}, ["Purr", "Bark"]),
        ("A\nB\nC\nD\nE\nF\nk,v\na,1\nb,2\n", [1, 2], {"skip": 6}, [1, 2]),
        ("Name,,Team\nAda,London,Red\nBob,Paris,Blue\n", ["Red", "Blue"], {"skip": 0}, ["Red", "Blue"]),
        ("Kdo,Kde,\nAda,Brno,x\nBob,Brno,\n", ["x", None], {"skip": 0}, ["x", None]),
        ("name,zip\n\nAda,N1\nBob,N2\nCy,N3\n", ["N1", "N2", "N3"], {"skip": 0}, ["N1", "N2", "N3"]),
        ("# of items,name\n,Ada\n2,Bob\n", ["Ada", "Bob"], {"skip": 0}, ["Ada", "Bob"]),
        ("price;count\n12,50;1.200\n7,25;950\n", [1200, 950], {"decimal": ","}, [1200, 950]),
        ("price;kg\n12,50;1,250\n", [Decimal("1.25")], {"decimal": ","}, [Decimal("1.25")]),
        ("Orders\n\nname\nAda\n", ["Ada"], {"skip": 2}, ["Ada"]),
        ("Staff\nemail\na@x.test\n", ["email", "a@x.test"], {"skip": 1}, ["a@x.test"]),
        ("Report,Staff\n\nname,city\nAda,London\n", ["city", "London"], {"skip": 2}, ["London"]),
        ("Ada,1984\nBob,1990\n", [1990], {"header": False}, [1984, 1990]),
        ('k,sizes\na,"38,40"\n', [Decimal("38.40")], {"types": {"sizes": "VARCHAR"}}, ["38,40"]),
        ('price,count\n2.5,"1,250"\n', [1250], {"decimal": "."}, [1250]),
        ("k,v\na,1\n,\nb,2\n", [1, 2], {"empty_rows": "keep"}, [1, None, 2]),
        ("v\n\n1\n2\n", [1, 2], {"empty_rows": "keep"}, [None, 1, 2]),
        ("v\r1\r\r2\r", [1, 2], {"empty_rows": "skip"}, [1, 2]),
        ("k,v\na,31 Okt 2024\n", ["31 Okt 2024"], {"types": {"v": "VARCHAR"}}, ["31 Okt 2024"]),
        ("k,v\na,$5\nb,12%\n", ["$5", "12%"], {"types": {"v": "VARCHAR"}}, ["$5", "12%"]),
        ("k,v\na,31-01-24\n", ["31-01-24"], {"date_format": "%d-%m-%y", "century": 2000}, [date(2024, 1, 31)]),
    ],
    ids=short,
)
async def test_a_warning_names_the_option_that_settles_it(load, caplog, content, guessed, options, values):
    assert last(await load(content)) == guessed
    (warning,) = caplog.records
    assert warning.levelname == "WARNING" and f"`{next(iter(options))}" in warning.message
    assert last(await load(content, **options)) == values
    assert len(caplog.records) == 1


async def test_each_usual_spelling_gets_its_type_without_a_word(load, caplog):
    ten = datetime(2024, 1, 31, 10, tzinfo=UTC)
    columns = {
        "short": ([".5", "-.25"], [Decimal("0.5"), Decimal("-0.25")]),
        "kg": (["1.250", "2.375"], [Decimal("1.25"), Decimal("2.375")]),
        "grouped": (["1,234,567", "1 000"], [1234567, 1000]),
        "small": (["1e-3", "2.0E10"], [0.001, 2e10]),
        "edge": ([str(-(2**63)), str(2**63)], [-(2**63), 2**63]),
        "utc": (["2024-01-31 10:00:00 UTC", "2024-01-31 11:00:00 +0100"], [ten, ten]),
        "clock": (["1/31/2024 3:00 PM", "2/1/2024"], [datetime(2024, 1, 31, 15), datetime(2024, 2, 1)]),
        "month": (["Jan 31, 2024", "Feb 1, 2024"], [date(2024, 1, 31), date(2024, 2, 1)]),
        "phone": (["+4930123", "030123"], ["+4930123", "030123"]),
        "version": (["1.2.3", "1.10.2"], ["1.2.3", "1.10.2"]),
    }
    lines = [columns, *zip(*(texts for texts, _ in columns.values()), strict=True)]
    rows = await load("".join("\t".join(line) + "\n" for line in lines))
    assert {name: [row[name] for row in rows] for name in columns} == {n: values for n, (_, values) in columns.items()}
    assert caplog.messages == []


async def test_a_number_with_an_exponent_is_in_no_doubt(load):
    assert last(await load("k;v\na;9.882e-01\n")) == [0.9882]


async def test_late_values_in_several_columns_all_count(load):
    rows = await load("a,b,c\n" + "1,1,01/02/2024\n" * 2500 + "1.5,x,13/02/2024\n")
    assert rows[0] == {"a": Decimal("1.0"), "b": "1", "c": date(2024, 2, 1)}


async def test_a_first_date_far_down_is_read_by_the_given_format(load):
    options = {"types": {"v": "DATE", "w": "INTEGER"}, "date_format": "%Y/%d/%m"}
    rows = await load("k,v,w\n" + "a,,\n" * 2500 + "a,2024/03/02,\n", **options)
    assert rows[-1] == {"k": "a", "v": date(2024, 2, 3), "w": None}


async def test_a_row_of_totals_is_pointed_out(load, caplog):
    assert last(await load("k,v\na,1\nb,2\nTotal,3\n")) == [1, 2, 3]
    assert "its last row, 'Total'" in caplog.text


async def test_json_that_is_rounded_to_its_type_draws_a_warning(load, caplog):
    types = {"a": "INTEGER", "b": "DECIMAL(9,2)"}
    assert await load('[{"a": 1.5, "b": 0.30000000000000004}]', "a.json", types=types) == [
        {"a": 2, "b": Decimal("0.3")}
    ]
    assert re.search('1.5 in "a" is rounded', *caplog.messages)


async def test_a_row_of_nulls_is_a_row(load):
    assert last(await load("k,v\nN/A,N/A\na,1\n", nulls=["N/A"])) == [None, 1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("k;v\n" + "a;1\n" * 2500 + "a;1.250\n", {"types": {"v": "DOUBLE"}}, ":2502: '1.250' .* two ways"),
        ('k,v\na,"1,5"\nb,1.5\n', {"types": {"v": "DOUBLE"}}, "another decimal mark"),
        ("k,v\na,01-02-03\n", {"types": {"v": "DATE"}}, ":2: '01-02-03' .* is no DATE"),
        ("k,v\na,29.02.00\n", {"century": 1900}, ":2: '29.02.00'"),
        ("k,v\na,1\n", {"quote": "'", "escape": "'"}, "must differ"),
        ("k,v\na," + "x" * 10_000_000, {}, ":2: the row is longer than the limit of 10,000,000 characters"),
        (",".join(f"c{n}" for n in range(16_385)), {}, "16,385 columns, past the limit of 16,384"),
        ("[" * 1000 + "]" * 1000, {"format": "json"}, "nested deeper than the limit of 100"),
        ('{"a": [1]}', {"format": "json", "items": "b"}, '"b", which is no key'),
        ('{"a": {}}', {"format": "json", "items": "a"}, "which is no list"),
        ('[{"a": "01-02-03"}]', {"format": "json", "types": {"a": "DATE"}}, "no DATE in ISO 8601"),
        ("```csv\nemail\na@x.test\n```\n", {}, "Markdown"),
        (zipped({"a.csv": "k\n1\n"})[:-9], {}, "cut short"),
        (zipped({"META-INF/manifest.xml": "", "content.xml": ""}), {}, "OpenDocument"),
        (b"%PDF-1.7\n", {}, "a PDF"),
    ],
    ids=short,
)
async def test_what_cannot_be_read_is_refused_by_name(load, content, options, message):
    with pytest.raises(StepError, match=message):
        await load(content, **options)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.csv": data})])
async def test_an_archive_that_unpacks_past_the_limit_is_refused(load, monkeypatch, pack):
    monkeypatch.setattr(archives, "_ALWAYS", 1 << 20)
    with pytest.raises(StepError, match="200 times its own size"):
        await load(pack(b"a\n" * 2_000_000))


async def test_a_zip_of_one_file_is_read_as_that_file(load):
    content = zipped({"out/": "", "out/o.csv": "a,b\n1,2\n", "__MACOSX/out/._o.csv": "\0"})
    assert await load(content, "o.csv.zip") == [{"a": 1, "b": 2}]


@pytest.mark.parametrize(("quote", "piece"), [("", "é"), ('"', "x" * 999 + "\n")], ids=["one line", "many lines"])
async def test_a_last_cell_of_millions_of_characters_is_read(load, quote, piece):
    text = piece * (5_000_000 // len(piece))
    assert last(await load(f"k,v\na,x\nb,{quote}{text}{quote}\n")) == ["x", text]


async def test_the_rows_of_json_may_be_a_list_inside_an_object(load, caplog):
    rows = [{"id": 2**64 - 1, "text": '\\"' + "[" * 200}, {"id": 2, "text": "\\"}]
    assert len(await load(json.dumps({"count": 2, "data": rows}), "a.json")) == 1
    assert re.search('"data".*`items`', *caplog.messages)
    assert await load(json.dumps({"result": {"data": rows}}, indent=1), "a.json", items="result.data") == rows


async def test_a_list_inside_an_object_may_be_larger_than_a_row(tmp_path):
    (path := tmp_path / "a.json").write_text(json.dumps({"data": [{"text": "x" * 10_000}] * 4000}))
    with pytest.raises(StepError, match=r"limit of 16 MiB for a row.*`items`"):
        await read(str(path))
    assert (await read(str(path), items="data")).rows == 4000


async def test_a_wide_file_takes_no_more_queries_than_a_narrow_one(load, monkeypatch):
    queries, run = [], Duck.all
    monkeypatch.setattr(Duck, "all", lambda *arguments: queries.append(1) or run(*arguments))
    counts = []
    for times in (1, 100):
        header = ",".join(f"h{n}" for n in range(3 * times))
        lines = [",".join(f"{n},{n}.5,2024-01-31" for n in range(times)), ",".join(["N/A,,"] * (times - 1) + ["7,,"])]
        first, second = await load("\n".join([header, *lines]), nulls=["N/A"])
        assert [*first.values()] == [v for n in range(times) for v in (n, n + Decimal("0.5"), date(2024, 1, 31))]
        assert [*second.values()] == [None] * (3 * times - 3) + [7, None, None]
        counts.append(len(queries))
        queries.clear()
    assert counts[0] == counts[1]


async def test_a_misfit_among_many_columns_is_named(load):
    names = [f"h{n}" for n in range(12)]
    with pytest.raises(StepError, match=r"""a\.csv:2: 'x' in the column "h10" is no INTEGER"""):
        await load(",".join(names) + "\n" + "1," * 10 + "x,1\n", types=dict.fromkeys(names, "INTEGER"))
