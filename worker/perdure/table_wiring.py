"""Gives the model's Table its operations, without importing DuckDB until one is used.

The packages through which a user can get a Table import this: `data`, `client` and `executor`.
"""

from perdure.model import table_operations


def _load() -> table_operations.TableOperations:
    from perdure.data import rows

    return rows


table_operations.load = _load
