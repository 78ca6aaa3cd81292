"""A loop in a document beside the same loop in code, and with ten times the items."""

import time
from typing import Any

import perdure
from benchmarks.engines import perdure_flows
from benchmarks.engines.perdure_engine import Session, connect, worker
from benchmarks.figures import Figure, Plan
from benchmarks.work import BenchmarkError

_ITEMS = 10_000
_LEAST_SPEED = 0.5
_MOST_GROWTH = 12
_PATIENCE = 900

# The first step has a side effect, as far as the engine knows, and waits for its commit. The second does not.
_BODIES = {
    "durable": "{name: add, use: advance_durably, with: {count: '{{ item.cents * item.count }}'}}",
    "pure": "{name: add, use: advance_purely, with: {count: '{{ item.cents * item.count }}'}}",
}
_DOCUMENT = """
name: loop_%s
steps:
  - {name: lines, loop: "{{ trigger.items }}", parallel: 8, steps: [%s]}
output: "{{ steps.lines | map(attribute='count') | sum }}"
"""


@perdure.flow
async def loop_in_code(items: list[Any], pure: bool) -> int:
    add = perdure_flows.advance_purely if pure else perdure_flows.advance_durably
    results = await perdure.each(items, lambda item: add(item["cents"] * item["count"]), parallel=8)
    return sum(result["count"] for result in results)


def run(plan: Plan) -> list[Figure]:
    figures = []
    for kind, body in _BODIES.items():
        with plan.server.database() as url, worker(url, "benchmarks.jobs.graph") as _, connect(url) as session:
            session.wait(session.client.publish(_DOCUMENT % (kind, body)))
            figures += _compare(plan, session, kind)
    return figures


def _compare(plan: Plan, session: Session, kind: str) -> list[Figure]:
    items = plan.size(_ITEMS)
    code = Figure(f"code, {kind} steps", f"{items:,} items", "items/s")
    document = Figure(f"document, {kind} steps", f"{items:,} items", "items/s")
    longer = Figure(f"document, {kind} steps", f"{10 * items:,} items", "items/s")
    cases = [
        (code, "loop_in_code", items, {"pure": kind == "pure"}),
        (document, f"loop_{kind}", items, {}),
        (longer, f"loop_{kind}", 10 * items, {}),
    ]
    for _, flow, _, more in cases:
        _speed(session, flow, 100, more)
    for turn in range(plan.rounds):
        # The longer loop is read once, in the middle: it takes as long as ten readings of the others.
        for figure, flow, count, more in cases if turn == plan.rounds // 2 else cases[:2]:
            figure.readings.append(_speed(session, flow, count, more))
    document.ratio = document.median / code.median
    document.remark = f"the code's speed; target {_LEAST_SPEED}x: {_verdict(document.ratio >= _LEAST_SPEED)}"
    longer.ratio = 10 * document.median / longer.median
    longer.remark = f"the time of {items:,}; target {_MOST_GROWTH}x: {_verdict(longer.ratio <= _MOST_GROWTH)}"
    return [code, document, longer]


def _speed(session: Session, flow: str, count: int, more: dict[str, Any]) -> float:
    items = [{"cents": number, "count": 2} for number in range(count)]
    started = session.wait(session.client.start(flow, {"items": items, **more}))
    began = time.perf_counter()
    total = session.wait(started.result(_PATIENCE))
    if total != count**2:
        raise BenchmarkError(f"{flow} summed {count:,} items to {total}, not {count**2}.")
    return count / (time.perf_counter() - began)


def _verdict(met: bool) -> str:
    return "met" if met else "MISSED"
