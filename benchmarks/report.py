"""Say what was measured, and on what."""

import os
import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.engines import Settings
from benchmarks.figures import Figure, Plan
from benchmarks.restate import install

_PACKAGES = ("perdure", "asyncpg", "dbos", "absurd-sdk", "psycopg", "SQLAlchemy", "restate-sdk", "granian")


def conditions(plan: Plan) -> dict[str, str]:
    memory = psutil.virtual_memory().total / 2**30
    versions = {"python": platform.python_version(), **{package: version(package) for package in _PACKAGES}}
    if "restate" in plan.engines:
        versions["restate-server"] = install.VERSION
    return {
        "machine": f"{_processor()}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.platform()}",
        "load": f"{psutil.cpu_percent(0.5):.0f}% of the CPU was busy before the start",
        "versions": describe(versions),
        "postgres": describe(plan.server.settings),
        "commit": f"{plan.server.commit_ms():.2f} ms for one bare insert",
        "rounds": f"{plan.rounds}" + (", at a tenth of the size: not figures to quote" if plan.quick else ""),
    }


def table(figures: list[Figure]) -> str:
    rows = [_row(figure) for figure in figures]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]
    return "\n".join(line.rstrip() for line in lines)


def describe(settings: Settings) -> str:
    return " ".join(f"{name}={value}" for name, value in settings.items())


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.2f}"


def _row(figure: Figure) -> list[str]:
    readings = figure.readings
    return [
        figure.subject,
        figure.measure,
        f"{number(figure.median):>7} {figure.unit}",
        f"({number(min(readings))} to {number(max(readings))})" if len(readings) > 1 else "",
        f"{figure.ratio:.2f}x {figure.remark}" if figure.ratio else figure.remark,
        describe(figure.settings),
    ]


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.machine()
