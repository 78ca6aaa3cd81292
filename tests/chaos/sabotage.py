"""Taking a guard out of a scratch copy of the package, to show that chaos notices."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import perdure
from tests.support import schema
from tests.support.cluster import ROOT

PACKAGE = Path(perdure.__file__).parent


def source_without(guard):
    source = (PACKAGE / guard.file).read_text()
    for text, replacement in [(guard.text, guard.replacement), *((text, "") for text in guard.also_removed)]:
        assert source.count(text) == 1, f"{guard.file} has changed: say anew in guards.py how to take this guard out"
        source = source.replace(text, replacement)
    return source


def copy_without(guard, folder):
    package = shutil.copytree(PACKAGE, folder / "perdure")
    (package / guard.file).write_text(source_without(guard))
    schema.record(package / "store" / "functions")


def find_without(guard, folder, seed, tries):
    """Whether chaos found the guard's promise broken, and what it printed last. Most guards need one short trial."""
    copy_without(guard, folder)
    focus = [f"--flow={flow}" for flow in guard.flows.split()] + [f"--fault={kind}" for kind in guard.faults.split()]
    for number in range(tries):
        size = [f"--faults={4 * 2**number}", f"--rate={guard.rate}", "--runs=30", "--patience=8"]
        # With one fault at a time there is always a host that can take a run over.
        output = _chaos(folder, [f"--seed={seed + number}", "--at-once=1", *size, *focus])
        if any("BROKEN" in line and guard.promise in line for line in output.splitlines()):
            return True, output
    return False, output


def _chaos(folder, arguments):
    chaos = subprocess.Popen(
        [sys.executable, "-m", "tests.chaos", "run", *arguments],
        env={**os.environ, "PYTHONPATH": str(folder), "TMPDIR": str(folder)},
        cwd=ROOT,
        stdout=subprocess.PIPE,
        text=True,
    )
    try:
        return chaos.communicate()[0]
    finally:
        chaos.terminate()  # a kill would leave its daemons behind
        chaos.wait()
