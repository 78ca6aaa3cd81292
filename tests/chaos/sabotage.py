"""Taking a guard out of a scratch copy of the package, to show that chaos notices."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import perdure
from tests.support import schema
from tests.support.cluster import ROOT


class Guard(NamedTuple):
    promise: str  # the one that must be found broken without it
    file: str
    text: str
    replacement: str
    also_removed: tuple[str, ...] = ()


GUARDS = {
    # The count of commits goes too: once the new owner has written, it would stop the old one by itself.
    "fence": Guard(
        "one worker at a time makes progress",
        "store/functions/commits/exchange.sql",
        " AND epoch = w.epoch AND token IS NOT DISTINCT FROM w.token",
        "",
        (" AND h.commits = w.number - 1",),
    ),
    "commit-wait": Guard(
        "a completed step never runs again",
        "engine/execution.py",
        "operation.mark_settled()",
        "operation.mark_settled(); self._committed += 10**6 * (entry.kind is Kind.STEP); self.advance_soon()",
    ),
    "wake-up": Guard(
        "an accepted run always runs",
        "store/functions/commits/end_claim.sql",
        "p_ready => topics <> '{}' AND r.mail <> (e ->> 'mail')::int",
        "p_ready => false",
    ),
    "no-executor": Guard(
        "workers can be killed at any moment",
        "daemon/claim.py",
        'self._put_off(f"It has no executor. {problem}")',
        'claims.Halted("error", problem)',
    ),
    "other-input": Guard(
        "two builds lose nothing",
        "engine/admission.py",
        "if execution.replay.remaining or not flow.in_code:",
        "if True:",
    ),
    "unknown-state": Guard(
        "two builds lose nothing",
        "engine/waits/state.py",
        "carry_over(self._stored, self._known, changed)",
        "changed, True",
    ),
    "newest-build": Guard(
        "two builds lose nothing",
        "store/functions/builds/live_builds.sql",
        "d.deployed_at DESC NULLS LAST, d.seen_at DESC",
        "d.seen_at DESC",
    ),
    "chain-events": Guard(
        "a chain is one thing",
        "store/functions/chains/continue_run.sql",
        "perdure.carry_events(r, e -> 'events');",
        "perdure.carry_events(r, e -> 'events') WHERE false;",
    ),
    "chain-control": Guard(
        "a chain is one thing",
        "store/functions/control/lock_run.sql",
        "    END LOOP;\n",
        "    END LOOP;\n    SELECT * INTO r FROM perdure.runs WHERE id = p_id;\n",
    ),
}


def copy_without(guard, folder):
    package = shutil.copytree(Path(perdure.__file__).parent, folder / "perdure")
    source = (package / guard.file).read_text()
    for text, replacement in [(guard.text, guard.replacement), *((text, "") for text in guard.also_removed)]:
        assert source.count(text) == 1, f"{guard.file} has changed: say anew how to take this guard out"
        source = source.replace(text, replacement)
    (package / guard.file).write_text(source)
    schema.record(package / "store" / "functions")


def run_without(guard, folder, arguments):
    """Whether chaos found the guard's promise broken, and what it printed."""
    copy_without(guard, folder)
    chaos = subprocess.Popen(
        [sys.executable, "-m", "tests.chaos", "run", *arguments],
        env={**os.environ, "PYTHONPATH": str(folder), "TMPDIR": str(folder)},
        cwd=ROOT,
        stdout=subprocess.PIPE,
        text=True,
    )
    try:
        output = chaos.communicate()[0]
    finally:
        chaos.terminate()  # a kill would leave its daemons behind
        chaos.wait()
    return any("BROKEN" in line and guard.promise in line for line in output.splitlines()), output
