"""The command: run the named jobs and print their figures."""

import argparse
import importlib
import json
import signal
import sys
import time
import traceback
from dataclasses import asdict
from pathlib import Path
from typing import Any

from benchmarks import engines, report
from benchmarks.engines import restate_engine
from benchmarks.figures import MODES, Figure, Plan
from benchmarks.processes import isolate_environment
from benchmarks.server import open_server
from benchmarks.tune import tune
from benchmarks.work import BenchmarkError

COMPARED = ("drain", "chain", "latency", "fan_out", "signal", "keyed", "cloud")
JOBS = (
    *COMPARED,
    "recovery",
    "sleeping",
    "crowd",
    "stream",
    "exclusive",
    "ask",
    "waiting",
    "data",
    "wide",
    "replay",
    "long_log",
    "growth",
    "slots",
    "django",
    "idle",
    "startup",
    "replicas",
    "cost",
    "graph",
    "web",
)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Perdure beside DBOS, Absurd and Restate.")
    add = parser.add_argument
    add("names", nargs="*", help=f"jobs to run, of {', '.join(JOBS)} (default: all)")
    add("--rounds", type=int, metavar="N", help="readings behind each median (default: 3; 1 with --quick)")
    add("--quick", action="store_true", help="a tenth of the work, to see that everything runs")
    add("--engines", nargs="+", choices=engines.NAMES, default=engines.NAMES)
    add("--modes", nargs="+", choices=MODES, default=MODES, help="Perdure's isolation, in the jobs beside the peers")
    add("--cpu", action="store_true", help="also give each party's CPU for a step, in drain, chain and cloud")
    add("--json", type=Path, metavar="FILE", help="also write every reading to this file")
    add("--database-url", metavar="URL", help="a server to create databases on (default: an embedded one)")
    add("--tune", action="store_true", help="search for the peers' best settings instead")
    options = parser.parse_args()

    if options.rounds is None:
        options.rounds = 1 if options.quick else 3
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if options.tune:
        options.engines = [name for name in options.engines if name != "perdure"]
        if not options.engines:
            parser.error("--tune is for the peers: Perdure's settings are fixed")
    possible = JOBS if "perdure" in options.engines else COMPARED
    for name in options.names:
        if name not in possible:
            parser.error(f"expected a job among {', '.join(possible)}, got {name!r}")
    options.names = options.names or possible
    return options


def run_job(plan: Plan, name: str, tuning: bool) -> list[Figure]:
    job = importlib.import_module(f"benchmarks.jobs.{name}")
    print(f"\n{name}: {job.__doc__}", flush=True)
    began = time.monotonic()
    figures: list[Figure] = tune(plan, name, job) if tuning else job.run(plan)
    print(f"{report.table(figures)}\n  (the job took {time.monotonic() - began:.0f} s)", flush=True)
    return figures


def main() -> None:
    options = parse()
    isolate_environment()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the workers are stopped too
    if "restate" in options.engines and (reason := restate_engine.why_unavailable()):
        print(f"Restate is skipped: {reason}")
        options.engines = [name for name in options.engines if name != "restate"]
    failed = []
    with open_server(options.database_url) as server:
        plan = Plan(server, list(options.engines), options.rounds, options.quick, options.cpu, options.modes)
        record: dict[str, Any] = {"conditions": report.conditions(plan), "jobs": {}}
        for name, text in record["conditions"].items():
            print(f"{name:9} {text}")
        for name in options.names:
            try:
                figures = run_job(plan, name, options.tune)
            except Exception as error:  # the other jobs' figures are still wanted
                print(error if isinstance(error, BenchmarkError) else traceback.format_exc(), file=sys.stderr)
                failed.append(name)
                continue
            record["jobs"][name] = [{**asdict(figure), "median": figure.median} for figure in figures]
            if options.json:  # after each job, so that a later failure loses nothing
                options.json.write_text(json.dumps(record, indent=2) + "\n")
    if failed:
        raise BenchmarkError(f"These jobs failed: {', '.join(failed)}.")


if __name__ == "__main__":
    try:
        main()
    except BenchmarkError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
