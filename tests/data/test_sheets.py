"""Workbooks: a cell keeps its type."""

import io
import zipfile
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import openpyxl
import pytest

from perdure import StepError


def workbook(*rows, edits=(), change=lambda sheet: None):
    """`edits` are replacements in its XML, for what other programs write and openpyxl does not."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(content := io.BytesIO(), "w") as target:
        for name in source.namelist():
            text = source.read(name).decode().replace(" />", "/>").replace("<v></v>", "<v/>")
            for old, new in edits:
                text = text.replace(old, new)
            target.writestr(name, text)
    return content.getvalue()


@pytest.fixture
def sheet(load):
    async def sheet(content, **options):
        return [tuple(row.values()) for row in await load(content, "a.xlsx", **options)]

    return sheet


async def test_a_number_cell_is_never_in_doubt(sheet, caplog):
    content = workbook(["kg", "price"], [1.125, "12,50"], [2.375, "7,25"])
    assert await sheet(content) == [(Decimal("1.125"), "12,50"), (Decimal("2.375"), "7,25")]
    assert len(caplog.messages) == 1 and '"price" is read as text' in caplog.text
    converted = [(Decimal("1.125"), Decimal("12.5")), (Decimal("2.375"), Decimal("7.25"))]
    assert await sheet(content, decimal=",") == await sheet(content, types={"price": "DECIMAL(9,2)"}) == converted


async def test_text_in_its_own_column_does_not_change_a_number_cell(sheet):
    content = workbook(["kg"], [1.125], ["12,50"])
    assert await sheet(content) == [("1.125",), ("12,50",)]
    assert await sheet(content, decimal=",") == [(Decimal("1.125"),), (Decimal("12.5"),)]
    with pytest.raises(StepError, match=r"a\.xlsx:3: .*`decimal`"):
        await sheet(content, types={"kg": "DOUBLE"})


async def test_text_among_number_cells_joins_them_unless_that_is_a_guess_or_a_loss(sheet, caplog):
    content = workbook(
        ["price", "paid", "version", "count"],
        [12.5, True, 1.1, 950],
        ["1,234.50", "FALSE", "1.10", "1.200"],
    )
    assert await sheet(content) == [(Decimal("12.5"), True, "1.1", "950"), (Decimal("1234.5"), False, "1.10", "1.200")]
    assert 'text among the number cells of "price" is read as numbers too' in caplog.text
    caplog.clear()
    await sheet(content, types={"price": "DOUBLE", "version": "VARCHAR", "count": "VARCHAR"})
    assert caplog.messages == []


async def test_every_kind_of_cell_keeps_its_type(sheet):
    first = ("1.10", "TRUE", True, date(2024, 1, 31), datetime(2024, 1, 31, 10), time(9, 30), timedelta(hours=30), 1)
    second = ("1.1", "FALSE", False, date(1850, 5, 6), datetime(2024, 2, 1), time(0), timedelta(seconds=1), 2**60 + 1)
    content = workbook(list("abcdefgh"), first, (*second[:-1], 777), edits=[("<v>777<", f"<v>{2**60 + 1}<")])
    assert await sheet(content) == [first, second]


async def test_text_dates_are_converted_when_their_format_is_given(sheet):
    assert await sheet(workbook(["day"], ["01/02/2024"]), date_format="%d/%m/%Y") == [(date(2024, 2, 1),)]


async def test_an_error_cell_is_not_lost(sheet, caplog):
    content = workbook(["k", "v"], ["a", 1], ["b", "#N/A"])
    assert await sheet(content) == [("a", "1"), ("b", "#N/A")]
    assert "because of '#N/A'" in caplog.text
    assert await sheet(content, nulls=["#N/A"]) == [("a", 1), ("b", None)]


async def test_escapes_in_text_are_decoded(sheet):
    content = workbook(["address"], ["1 High St_x000D_\nLondon"], ["file_x005F_x0041_a"])
    assert await sheet(content) == [("1 High St\r\nLondon",), ("file_x0041_a",)]


@pytest.mark.parametrize(
    ("saved", "value", "warned"), [("<v/>", None, True), ("<v>0</v>", 0, True), ("<v>2</v>", 2, False)]
)
async def test_a_formula_that_was_never_computed_draws_a_warning(sheet, caplog, saved, value, warned):
    assert await sheet(workbook(["a", "b"], [1, "=A2*2"], edits=[("<v/>", saved)])) == [(1, value)]
    assert ("without being computed" in caplog.text and "B2" in caplog.text) == warned


async def test_merged_cells_draw_a_warning(sheet, caplog):
    content = workbook(["team", "name"], ["Red", "Ada"], [None, "Bob"], change=lambda s: s.merge_cells("A2:A3"))
    assert await sheet(content) == [("Red", "Ada"), (None, "Bob")]
    assert "merged cells, as at A2" in caplog.text


async def test_strict_open_xml_is_read(sheet):
    usual, strict = "http://schemas.openxmlformats.org", "http://purl.oclc.org/ooxml"
    edits = [
        (f"{usual}/{part}/2006/{name}", f"{strict}/{part}/{name}")
        for part, name in (("spreadsheetml", "main"), ("officeDocument", "relationships"))
    ]
    assert await sheet(workbook(["id", "day"], [1, date(2024, 1, 31)], edits=edits)) == [(1, date(2024, 1, 31))]


async def test_a_table_may_stand_anywhere_on_its_sheet(sheet, caplog):
    content = workbook([], [None, "Staff"], [], [None, "name", "age"], [None, "Ada", "#REF!"])
    assert await sheet(content) == [("Ada", "#REF!")]
    assert "the header is taken from line 4" in caplog.text


@pytest.mark.parametrize(
    ("rows", "skip"),
    [
        ([["email"], ["a@x.test"], ["b@x.test", "bounced"], ["c@x.test"], ["d@x.test", "left"]], 0),
        ([["company"], ["Acme"], ["Globex", "late", "call"], ["Initech"]], 0),
        ([["Report:", "Staff"], ["name", "city", "team"], ["Ada", "London", "Red"], ["Bob", "Paris", "Blue"]], 1),
    ],
)
async def test_a_header_that_is_in_doubt_is_refused(sheet, rows, skip):
    with pytest.raises(StepError, match=f"`skip: {skip}`"):
        await sheet(workbook(*rows))
    assert [row[0] for row in await sheet(workbook(*rows), skip=skip)] == [row[0] for row in rows[skip + 1 :]]


async def test_a_stray_cell_far_away_is_refused_before_memory_is_taken(sheet):
    with pytest.raises(StepError, match="reaches to XFD5000, past the limit of 50,000,000 cells"):
        await sheet(workbook(["a"], [1], change=lambda sheet: sheet.cell(5000, 16_384, "x")))
