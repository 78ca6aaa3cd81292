"""Built-in actions, for code flows and graph flows alike."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from perdure.actions.agent_action import agent
    from perdure.actions.http_client.action import http
    from perdure.actions.simple import approval, connection, delay, fail, flow, form, tag, value, wait_for_event

# Names are imported on first use. No module has an action's name, since importing it would hide the action.
_HOMES = {"agent": "agent_action", "http": "http_client.action"}

__all__ = ["agent", "approval", "connection", "delay", "fail", "flow", "form", "http", "tag", "value", "wait_for_event"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'perdure.actions' has no attribute {name!r}")
        action = globals()[name] = getattr(import_module(f"perdure.actions.{_HOMES.get(name, 'simple')}"), name)
        return action

    def __dir__() -> list[str]:
        return __all__
