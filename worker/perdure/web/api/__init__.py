"""The routes under /api/v1. Importing a module adds its handlers to the table."""

from perdure.web.api import access, flows, history, incidents, monitoring, output, runs, tables, vault, waits, workspace
from perdure.web.routing import ROUTES

__all__ = [
    "ROUTES",
    "access",
    "flows",
    "history",
    "incidents",
    "monitoring",
    "output",
    "runs",
    "tables",
    "vault",
    "waits",
    "workspace",
]
