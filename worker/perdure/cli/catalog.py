"""The commands that list what is deployed: flows, workers and triggers."""

from __future__ import annotations

from typing import TYPE_CHECKING

from perdure.cli import options, terminal
from perdure.cli.options import client_command
from perdure.cli.terminal import ago, counted, instant, show_table, span

if TYPE_CHECKING:
    from perdure.client.client import Client
    from perdure.model.health import FlowHealth
    from perdure.model.incidents import Suspension
    from perdure.model.runs import FlowInfo
    from perdure.model.triggers import TriggerInfo


@client_command
@options.as_json
async def flows(client: Client, as_json: bool) -> None:
    """List the known flows and their versions."""
    from perdure.client.health import read_health
    from perdure.client.suspending import suspensions

    found, suspended = await client.flows(), await suspensions(client._session)
    health = {one.flow: one for one in await read_health(client._session, "minute", 60)}
    headers = ["flow", "version", "kind", "queue", "workers", "limits", "note"]
    rows = (_flow_row(flow, suspended, health.get(flow.name)) for flow in found)
    show_table(as_json, found, "No flows yet. Start a worker that serves some.", headers, rows)


def _suspension(one: Suspension) -> str:
    if one.lifted_at:
        return f"Unsuspended, with {one.describe_held()} still held"
    return f"{one.kind.capitalize()} suspended by {one.by} {ago(one.suspended_at)}" + (
        f": {one.reason}" if one.reason else ""
    )


def _flow_row(flow: FlowInfo, suspended: list[Suspension], health: FlowHealth | None) -> tuple[object, ...]:
    limits = [
        flow.concurrency and f"{flow.concurrency} at once" + (f" per {k}" if (k := flow.concurrency_key) else ""),
        flow.rate_period and f"{flow.rate_count} starts in {span(flow.rate_period)}",
        flow.spend_cap and f"spent {flow.spent:g} of {flow.spend_cap:g}",
    ]
    notes = [
        *(_suspension(one) for one in suspended if one.name == (flow.name if one.kind == "flow" else flow.queue)),
        flow.active and health and health.retrying and f"{counted(health.retrying, 'run')} retrying",
        flow.active and health and health.failed and f"{counted(health.failed, 'run')} failed in the last hour",
        flow.safety_pause and f"Paused (safety): {flow.safety_pause}",
        not flow.enabled and "Switched off",
        not flow.workers and "No live worker",
    ]
    note = ". ".join(str(note) for note in notes if note)
    shown = ", ".join(str(limit) for limit in limits if limit)
    version = f"{flow.version}{' (active)' if flow.active else ''}"
    return (
        flow.name,
        version,
        "graph" if flow.graph else "code",
        flow.queue,
        flow.workers,
        shown,
        terminal.text(note, "yellow"),
    )


@client_command
@options.as_json
async def workers(client: Client, as_json: bool) -> None:
    """List the workers and their leases."""
    found = await client.workers()
    rows = (
        (
            w.id,
            "live" if w.live else f"silent since {ago(w.seen_at)}",
            f"{w.leases} of {w.slots}",
            w.build,
            ago(w.started_at),
            " ".join(w.flows),
        )
        for w in found
    )
    show_table(as_json, found, "No workers.", ["worker", "state", "leases", "build", "started", "flows"], rows)


@client_command
@options.as_json
async def triggers(client: Client, as_json: bool) -> None:
    """List the triggers, with their next time, last success and last error."""
    found = await client.triggers()
    headers = ["flow", "type", "source", "state", "next", "last success", "last error"]
    show_table(as_json, found, "No flow has a trigger.", headers, map(_trigger_row, found))


def _trigger_row(trigger: TriggerInfo) -> tuple[object, ...]:
    state = terminal.text("ok", "green")
    if trigger.reason:
        state = terminal.text(trigger.reason, "yellow")
    elif trigger.failures:
        state = terminal.text(f"failing ({counted(trigger.failures, 'time')})", "red")
    elif trigger.problem:
        state = terminal.text(trigger.problem, "red")
    return (
        f"{trigger.flow}@{trigger.version}",
        trigger.type,
        trigger.source if trigger.name in (None, trigger.flow) else f"{trigger.name}: {trigger.source}",
        state,
        trigger.next_at and instant(trigger.next_at),
        trigger.last_success_at and ago(trigger.last_success_at),
        trigger.last_error_at and f"{ago(trigger.last_error_at)}: {trigger.last_error}",
    )
