"""What `import perdure` gives, what it costs, and what a type checker makes of it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import perdure
from perdure.web.api import ROUTES
from tests.support.surface import PINNED, definitions, surface

SAMPLE = """
from dataclasses import dataclass
from typing import Any, assert_type

import perdure
from perdure import flow, step

@dataclass
class Receipt:
    cents: int

@step(retries=3)
async def charge(order: str, cents: int) -> Receipt:
    return Receipt(cents)

@step
def render(receipt: Receipt) -> bytes:
    return b""

@perdure.transaction
async def book(conn: Any, cents: int) -> int:
    return cents

@flow
async def ship(order: str) -> bool:
    return True

@flow(version=2)
async def checkout(order: str) -> str:
    assert_type(await charge(order, 5), Receipt)
    assert_type(await render(Receipt(5)), bytes)
    assert_type(await book(5), int)
    assert_type(await ship(order), bool)
    assert_type(await (await perdure.spawn(ship(order))).result(), bool)
    assert_type(await perdure.each([Receipt(5)], render), list[bytes])
    assert_type(await perdure.receive("paid", Receipt), Receipt)
    assert_type(await perdure.form(Receipt), Receipt)
    await charge(order, "5")  # arg-type
    await ship()  # call-arg
    await perdure.slep(1)  # attr-defined
    return order

async def main(client: perdure.Client, sync: perdure.SyncClient) -> None:
    assert_type(await (await client.start(checkout("A"))).result(), str)
    assert_type(sync.start(checkout("A")).result(), str)
    await client.start(checkout(17))  # arg-type


class Payments:
    @perdure.step(retries=3)
    async def charge(self, order: str, *, cents: int = 0) -> str:
        return order

    @perdure.step
    def count(self, extra: dict[str, Any] | None = None) -> int:
        return 1

    @perdure.transaction
    async def book(self, conn: Any, cents: int) -> None: ...

    @staticmethod
    @perdure.step
    async def fee(cents: int) -> int:
        return cents


async def pays(payments: Payments) -> None:
    assert_type(await payments.charge("A", cents=1), str)
    assert_type(await payments.charge.options(retries=0)(order="A"), str)
    assert_type(await payments.count(), int)
    assert_type(await Payments.fee(1), int)
    await payments.book(1)
    await payments.charge(17)  # arg-type
    await payments.charge("A", euros=1)  # call-arg
    await payments.count(1)  # arg-type
    await payments.book("1")  # arg-type
"""


def test_the_public_names_and_signatures_are_those_that_were_released():
    """A line that goes, or changes other than by gaining an option or a field, breaks users' programs."""
    assert surface() == PINNED.read_text().splitlines()


def test_each_public_name_has_a_docstring_unless_it_would_change_stored_schemas():
    """A class's docstring is part of the input schema of a flow that takes one. These five have comments instead."""
    missing = {found.__qualname__ for found in definitions() if not (found.__doc__ or "").strip()}
    assert missing == {"ClaimInfo", "RunInfo", "RunSummary", "Status", "StepInfo"}


def test_each_route_has_a_docstring_for_the_openapi_document():
    assert [f"{route.method} {route.path}" for route in ROUTES if not route.handler.__doc__] == []


def test_each_public_name_resolves_and_no_other():
    assert perdure.__all__ == dir(perdure)
    for name in perdure.__all__:
        assert getattr(perdure, name).__module__.startswith("perdure.")
    with pytest.raises(AttributeError, match="no attribute 'slep'"):
        _ = perdure.slep


def test_defining_a_flow_loads_no_driver_and_no_command_line():
    code = (
        "import sys; from perdure import flow, step, sleep, receive, each, secret, log, StepError; print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "perdure.engine.flow" in loaded
    assert not loaded & {"asyncpg", "aioboto3", "botocore", "rich", "click", "structlog", "pydantic", "zstandard"}


def test_a_type_checker_knows_every_name_and_sees_through_the_decorators(tmp_path):
    sample = SAMPLE + "".join(f"perdure.{name}\n" for name in perdure.__all__)
    (tmp_path / "sample.py").write_text(sample)
    (tmp_path / "mypy.ini").write_text(f"[mypy]\nmypy_path = {Path(perdure.__file__).parents[1]}\n")
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "sample.py"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    found = re.findall(r"^sample\.py:(\d+): error: .* \[(.*)\]$", report.stdout, re.MULTILINE)
    expected = [(str(n), line.partition("# ")[2]) for n, line in enumerate(sample.split("\n"), 1) if "# " in line]
    assert found == expected, report.stdout + report.stderr
