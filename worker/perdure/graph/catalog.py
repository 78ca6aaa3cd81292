"""The built-in actions as documents use them. Each is imported when it is first needed."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any

from perdure.graph.capabilities import ACTIONS, MESSAGE_ACTIONS, TABLE_ACTIONS

BUILT_IN = (*ACTIONS, *MESSAGE_ACTIONS, *TABLE_ACTIONS)
QUESTIONS = ("approval", "form", "connection")
WAITS = ("delay", "wait_for_event", "receive")
OPTIONS = ("retries", "backoff", "timeout", "stall", "limit")

# Keys that Python cannot have as parameters.
_KEYS = {("delay", "duration"): "for"}


def action(use: str) -> Callable[..., Any]:
    home = "data" if use in TABLE_ACTIONS else "graph.messages" if use in MESSAGE_ACTIONS else "actions"
    found: Callable[..., Any] = getattr(import_module(f"perdure.{home}"), use)
    return found


@functools.cache
def parameters(use: str) -> dict[str, inspect.Parameter]:
    """An action's parameters, by the key that a document gives each under."""
    every = inspect.signature(action(use)).parameters
    return {_KEYS.get((use, name), name): parameter for name, parameter in every.items() if name != "name"}
