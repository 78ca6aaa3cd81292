"""The kit as a user meets it: through pytest, in a project of their own."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

pytest_plugins = ["pytester"]

ROOT = Path(__file__).parents[2]


def test_the_order_example_passes_its_own_tests(pytester):
    for name in ("app.py", "test_order.py"):
        shutil.copy(ROOT / "examples" / "order" / name, pytester.path)

    pytester.runpytest_subprocess("-p", "no:asyncio", "-W", "error").assert_outcomes(passed=8)


def test_the_manual_runs_as_written(pytester):
    manual = (ROOT / "docs" / "testing.md").read_text()
    (shown,) = re.findall(r"```text\n(.*?)\n```", manual, re.DOTALL)
    quoted = f"""
def test_the_error_is_quoted_exactly(simulator):
    with pytest.raises(NotDurable) as caught:
        simulator.crash_test(onboard("ada@example.com"), effects=outbox)
    assert str(caught.value) == {shown!r}
"""
    pytester.makepyfile(test_manual="\n".join([*re.findall(r"```python\n(.*?)```", manual, re.DOTALL), quoted]))

    pytester.runpytest_subprocess("--asyncio-mode=auto").assert_outcomes(passed=6)


def test_a_failed_run_shows_the_line_that_raised_and_none_of_the_kit(pytester):
    pytester.makepyfile("""
        import pytest
        from perdure import flow, step

        @step
        def divide(by: int) -> float:
            return 1 / by

        @flow
        async def share() -> float:
            return await divide(0)

        @pytest.mark.asyncio
        async def test_share(simulator):
            await simulator.run(share())
    """)

    result = pytester.runpytest_subprocess()

    result.stdout.fnmatch_lines(["E*RunFailed*ZeroDivisionError*", "E*return 1 / by"])
    result.stdout.no_fnmatch_line("*perdure/testing/*")


def test_the_plugin_imports_nothing_heavy():
    code = (
        "import sys, perdure.testing.plugin; print(*(m for m in sys.modules if m.startswith(('perdure', 'msgspec'))))"
    )
    imported = subprocess.check_output([sys.executable, "-c", code], text=True).split()

    assert sorted(imported) == ["perdure", "perdure.testing", "perdure.testing.plugin"]
