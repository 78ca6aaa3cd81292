"""Data steps: tables that move between steps as Parquet files, and SQL over them."""

import perdure.table_wiring  # noqa: F401
from perdure.data.verbs import db_read, db_write, read, sql, write
from perdure.model.tables import Table

__all__ = ["Table", "db_read", "db_write", "read", "sql", "write"]
