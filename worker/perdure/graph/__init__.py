"""Checking and interpreting graph flows: documents in YAML or JSON."""

from typing import Any

__all__ = ["json_schema", "outline"]

# These import late: an executor imports this package, and needs no YAML.


def outline(text: str) -> dict[str, list[dict[str, Any]]]:
    """A document's steps and their order, for drawing it. One with problems gives what can be made out.

    `nodes` have `name`, `kind` (step, loop or router), `use`, `line`, `parent`, and under a router `branch` and
    `when`. `edges` have `from` and `to`; they join steps of one list, and those that others imply are left out.
    """
    from perdure.graph import drawing

    return drawing.outline(text)


def json_schema() -> dict[str, Any]:
    """The JSON Schema of documents, for editors. The checker checks more, and decides what is valid."""
    from perdure.graph import schema

    return schema.json_schema()
