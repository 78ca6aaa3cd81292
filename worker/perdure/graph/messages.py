"""The actions `signal`, `emit` and `receive`, which give the engine's own a step's name."""

from __future__ import annotations

from typing import Any

from perdure.engine.scope import flow_scope
from perdure.engine.waits.sending import Emitting, Sending
from perdure.engine.waits.signals import Receive
from perdure.model.text import check_name
from perdure.model.units import Duration


async def signal(run: str, signal: str, payload: Any = None, *, name: str) -> None:
    """Sends a signal, exactly once, to the run that has this id or key."""
    await Sending(flow_scope("Sending a signal"), run, signal, payload, name).perform()


async def emit(event: str, payload: Any = None, *, name: str) -> None:
    """Emits an event to the workspace, exactly once."""
    await Emitting(flow_scope("Emitting an event"), event, payload, name).perform()


async def receive(signal: str, *, name: str, timeout: Duration | None = None) -> Any:
    """Waits for the next signal of this name, also one sent earlier. Its output is the payload."""
    scope = flow_scope("Waiting for a signal")
    return await Receive(scope, check_name(signal, "A signal's name"), Any, timeout, name).perform()
