"""Reading a CSV of many columns, beside DuckDB's own reader writing the same Parquet file."""

import asyncio
import tempfile
import time
from pathlib import Path

import duckdb

from benchmarks.figures import Figure, Plan, against
from benchmarks.work import BenchmarkError
from perdure import data

_COLUMNS, _SLOWER = 1000, 5.0
_WIDER, _GROWTH = 4, 6.0  # linear would be 4, and quadratic 16
_CELLS = (
    "hash(range, {n}) % 100000",
    "(hash(range, {n}) % 50000 / 100)::DECIMAL(9, 2)",
    "DATE '2024-07-01' + (hash(range, {n}) % 540)::INT",
    "'item ' || hash(range, {n}) % 1000",
)


def run(plan: Plan) -> list[Figure]:
    columns = plan.size(_COLUMNS)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _measure(folder, 10, 10, 1)  # for the imports
        sizes = ((10, columns), (10, _WIDER * columns), (5000, columns))
        short, wider, long = (_measure(folder, *size, plan.rounds) for size in sizes)
    for plain, ours in (short, long):
        against(ours, plain.median, "DuckDB's time", at_most=_SLOWER)
    against(wider[1], short[1].median, f"that of {columns:,} columns", at_most=_GROWTH)
    return [*short, *long, *wider]


def _measure(folder: Path, rows: int, columns: int, rounds: int) -> tuple[Figure, Figure]:
    path, what = folder / f"{rows}x{columns}.csv", f"{rows:,} rows of {columns:,} columns"
    cells = ", ".join(f"{_CELLS[n % len(_CELLS)].format(n=n)} AS c{n}" for n in range(columns))
    duckdb.execute(f"SET enable_progress_bar = false; COPY (SELECT {cells} FROM range({rows})) TO '{path}'")
    plain, ours = Figure("duckdb", what, "s of CPU"), Figure("perdure", what, "s of CPU")
    for _ in range(rounds):
        began = time.process_time()
        with duckdb.connect() as duck:
            duck.execute(f"SET enable_progress_bar = false; COPY (FROM read_csv('{path}')) TO '{folder}/plain.parquet'")
        plain.readings.append(time.process_time() - began)
        began = time.process_time()
        table = asyncio.run(data.read(str(path)))
        ours.readings.append(time.process_time() - began)
        if table.rows != rows or [*table.columns.values()].count("VARCHAR") != columns // len(_CELLS):
            raise BenchmarkError(f"{what} were not read with their types.")
    return plain, ours
