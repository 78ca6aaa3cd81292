"""What Perdure writes, it reads back equal."""

import asyncio
from datetime import UTC, date, datetime

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from perdure.data import Table, read, write

quick = settings(
    max_examples=6,
    phases=[Phase.generate],
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

PIECES = [*" \t\r\n,;|\"'\\#=+-@é😀", "1.10", "007", "true", "2024-01-31", "_x0041_", "N/A", "word"]
TEXTS = st.lists(st.sampled_from(PIECES), min_size=1, max_size=4).map("".join)
# A sheet keeps milliseconds and 15 digits.
MOMENTS = st.datetimes(datetime(1800, 1, 1)).map(
    lambda moment: moment.replace(microsecond=moment.microsecond % 999 * 1000)
)
PLAIN = [
    st.integers(-(2**63), 2**63 - 1),
    st.decimals(-(10**9), 10**9, places=3),
    st.booleans(),
    st.dates(date(1800, 1, 1)),
    MOMENTS,
]
OTHERS = [
    TEXTS,
    TEXTS,
    st.decimals(-(10**20), 10**20, places=4),
    st.floats(-1e300, 1e300).map(lambda number: float(f"{number:.15g}")),
    MOMENTS.map(lambda moment: moment.replace(tzinfo=UTC)),
]


def tables(kinds):
    def rows(columns):
        row = st.fixed_dictionaries(
            {f"column {name}": st.none() | kind for name, kind in zip("abcdefgh", columns, strict=False)}
        )
        return st.lists(row, min_size=1, max_size=8).filter(
            lambda found: all(any(r[n] is not None for r in found) for n in found[0])
        )

    return st.lists(st.sampled_from(kinds), min_size=1, max_size=8).flatmap(rows)


async def check(rows, path, typed=False):
    table = await Table.from_rows(rows)
    while path.suffix == ".xlsx" and all(value is None for value in rows[-1].values()):  # it ends at its last value
        rows = rows[:-1]
    await write(table, path=str(path), escape_formulas=False)
    types = table.columns if typed else None
    assert await (await read(str(path), empty_rows="keep", types=types)).to_rows() == rows


@pytest.mark.parametrize("suffix", ["csv", "tsv.gz", "json", "jsonl", "parquet", "xlsx"])
@quick
@given(rows=tables(PLAIN + OTHERS))
def test_any_table_reads_back_equal_given_its_types(tmp_path, suffix, rows):
    asyncio.run(check(rows, tmp_path / f"a.{suffix}", typed=True))


@pytest.mark.parametrize(
    ("suffix", "kinds"), [("csv", PLAIN), ("xlsx", [st.integers(-(10**14), 10**14), *PLAIN[1:3], TEXTS])]
)
@quick
@given(data=st.data())
def test_plain_values_read_back_equal_without_their_types(tmp_path, suffix, kinds, data):
    asyncio.run(check(data.draw(tables(kinds)), tmp_path / f"a.{suffix}"))


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
async def test_text_that_looks_like_the_formats_own_marks_reads_back_equal(tmp_path, suffix):
    rows = [{"note": text} for text in ("a;b", "c;d", "e;f", "+49 30 123", "_x0041_", "a\r\nb", " ", "=1", None)]
    await check(rows, tmp_path / f"a.{suffix}")
