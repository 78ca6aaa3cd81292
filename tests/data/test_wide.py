"""Tables of many columns, within the memory that a worker gives a run."""

import pyarrow
import pyarrow.parquet
import pytest

from perdure import StepError
from perdure.data import read, sql, write
from perdure.data.environment import current_environment
from perdure.model.limits import MIB
from perdure.model.tables import Budget

HEADER = ",".join(f"c{n}" for n in range(1000)) + "\n"


@pytest.fixture
def budget(monkeypatch, tmp_path):
    """With no room to spill, which would hide memory that is wasted."""
    monkeypatch.chdir(tmp_path)
    return lambda memory: monkeypatch.setattr(current_environment(), "budget", Budget(memory * MIB, 0))


async def test_a_thousand_columns_are_read_queried_and_written_in_a_small_budget(budget, tmp_path):
    budget(256)
    content = HEADER + "".join(",".join([f"{10**8 + row},item {row}"] * 500) + "\n" for row in range(2100))
    (tmp_path / "in.csv").write_text(content)
    table = await sql("FROM t WHERE c0 > 0", tables={"t": await read("in.csv")})
    assert list(table.columns.values()) == ["BIGINT", "VARCHAR"] * 500
    await write(table, path="out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines() == content.splitlines()


async def test_a_wide_file_in_small_pieces_takes_no_more_memory(budget):
    budget(256)
    given = pyarrow.table({f"c{n}": list("abcdefghijklmnopqrst") for n in range(1000)})
    pyarrow.parquet.write_table(given, "in.parquet", row_group_size=1)
    assert (await read("in.parquet")).rows == 20


async def test_too_many_columns_for_the_budget_are_named_as_the_cause(budget, load):
    budget(48)
    with pytest.raises(StepError, match=r"1,000 columns alone take about 250 MiB.*--memory-limit") as caught:
        await load(HEADER + ",".join("1" * 1000))
    assert caught.value.code == "OUT_OF_MEMORY"
