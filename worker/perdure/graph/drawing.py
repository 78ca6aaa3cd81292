"""A document as nodes and edges, for a picture of it."""

from __future__ import annotations

from typing import Any

from perdure.graph import checking
from perdure.graph.document import Loop, Router, awaited
from perdure.graph.findings import Findings
from perdure.graph.parsed_step import ParsedStep


def outline(text: str) -> dict[str, list[dict[str, Any]]]:
    reading = checking.read(text, Findings(""), ())
    parsed_steps = [step for step in (reading.parsed_steps if reading else ()) if step.name]
    edges = []
    for first in parsed_steps:
        if first.position == 0:
            block = [step.node for step in first.siblings]
            waits = awaited(block)
            for node in block:
                implied = {earlier for need in node.needs for earlier in waits.get(need, ()) if earlier != need}
                shown = node.needs if node.name in waits[node.name] else [n for n in node.needs if n not in implied]
                edges += [{"from": need, "to": node.name} for need in shown if need and node.name]
    return {"nodes": list(map(_node, parsed_steps)), "edges": edges}


def _node(step: ParsedStep) -> dict[str, Any]:
    node, parent = step.node, step.parent
    branch = when = None
    if parent and isinstance(parent.node, Router):
        branches = enumerate(parent.node.branches)
        branch, when = next((n, b.when) for n, b in branches if b.steps and b.steps[0] is step.siblings[0].node)
    return {
        "name": step.name,
        "kind": "loop" if isinstance(node, Loop) else "router" if isinstance(node, Router) else "step",
        "use": None if isinstance(node, Loop | Router) else node.use,
        "line": step.line,
        "parent": parent and parent.name,
        "branch": branch,
        "when": when,
    }
