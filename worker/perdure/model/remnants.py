"""What a flow finds in place of an exception's attribute that could not be stored, such as an HTTP response."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NoReturn

from perdure.model.limits import KIB

# As httpx, requests, aiohttp and the SDKs on top of them name the parts of a response.
_STATUS = ("status_code", "status")
_ABOUT_STATUS = ("reason", "reason_phrase", "ok", "is_success", "is_error", "is_client_error", "is_server_error")
_CREDENTIALS = ("cookie", "authorization", "token", "key", "secret")
_LARGEST_BODY = 16 * KIB


class NotKept(AttributeError):
    """Flow code used a part of a step's exception that was not stored."""


def describe_remnant(value: Any) -> tuple[str, dict[str, Any]]:
    """The name of its class and, if it is an HTTP response, the parts that a flow decides by."""
    kept: dict[str, Any] = {}
    with suppress(Exception):
        if any(isinstance(getattr(value, name, None), int) for name in _STATUS):
            for name in (*_STATUS, *_ABOUT_STATUS):
                if isinstance(part := getattr(value, name, None), int | str):
                    kept[name] = part
            headers = {str(name).lower(): str(text) for name, text in value.headers.items()}
            kept["headers"] = {name: text for name, text in headers.items() if not name.endswith(_CREDENTIALS)}
            # Only a body that has been read already: asking for another would wait on the network.
            if isinstance(body := getattr(value, "_content", None), bytes) and len(body) <= _LARGEST_BODY:
                kept["text"] = str(value.text)
    return type(value).__name__, kept


class _Headers(Mapping[str, str]):
    def __init__(self, headers: dict[str, str]) -> None:
        self._headers = headers

    def __getitem__(self, name: str) -> str:
        return self._headers[name.lower()]

    def __iter__(self) -> Iterator[str]:
        return iter(self._headers)

    def __len__(self) -> int:
        return len(self._headers)


class Remnant:
    """Gives the parts that were kept. Any other use raises NotKept, so no branch is taken on a guess."""

    def __init__(self, place: str, kind: str, kept: dict[str, Any]) -> None:
        self._place, self._kind, self._kept = place, kind, list(kept)
        vars(self).update(kept)
        if "headers" in kept:
            self.headers = _Headers(kept["headers"])
        if "text" in kept:
            self.json = lambda: json.loads(kept["text"])

    def _refuse(self, *_: Any, part: str = "") -> NoReturn:
        kept: str = f" Only these were: {', '.join(self._kept)}." if self._kept else ""
        raise NotKept(
            f"{self._place}{part} was not kept when the step failed, since a {self._kind} cannot be stored.{kept} "
            "Catch the exception in the step, and pass what the flow needs in perdure.StepError(..., detail=...)."
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse(part=f".{name}")

    def __bool__(self) -> bool:
        """As the response itself would answer: that of requests is false for an error, and others are true."""
        return bool(vars(self).get("ok", True)) if self._kept else self._refuse()

    def __eq__(self, other: object) -> bool:
        return False if other is None else self._refuse()

    __getitem__ = __iter__ = __len__ = __call__ = _refuse
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<{self._kind}, not kept>"
