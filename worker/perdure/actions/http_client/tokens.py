"""Putting connections' tokens into a request, at the last moment and inside its step."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeVar

from perdure.actions.http_client.request import Arguments
from perdure.engine.waits.connections import Connection
from perdure.model.errors import StepError

R = TypeVar("R")


async def with_tokens(request: Arguments, send: Callable[[Arguments], Awaitable[R]]) -> R:
    """After a 401 it sends once more if a token can be replaced: one can be revoked before it expires."""
    tokens: dict[Connection, str] = {}

    async def fill(value: Any) -> Any:
        if isinstance(value, Connection):
            tokens[value] = tokens.get(value) or await value.token()
            return tokens[value]
        if isinstance(value, Mapping):
            return {name: await fill(item) for name, item in value.items()}
        return [await fill(item) for item in value] if isinstance(value, list | tuple) else value

    async def filled() -> Any:
        return {key: await fill(v) if key in ("auth", "headers", "query") else v for key, v in request.items()}

    first = await filled()
    try:
        return await send(first)
    except StepError as error:
        if error.provider_status != 401:
            raise
        renewed = {connection: await connection.token(rejected=token) for connection, token in tokens.items()}
        if renewed == tokens:
            raise
        tokens.update(renewed)
    return await send(await filled())
