"""Perdure beside DBOS, Absurd and Restate. Run `python -m benchmarks --help`."""
