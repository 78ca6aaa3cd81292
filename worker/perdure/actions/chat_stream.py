"""Reading a streamed chat completion.

Its text goes to the run's stream as it comes. The pieces are put together into what the server would have answered
without streaming.
"""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import msgspec

from perdure.actions.call_context import current_attempt
from perdure.actions.http_client.exchange import read_whole
from perdure.actions.http_client.response import Response, to_value
from perdure.actions.network import capped
from perdure.engine.output import stream
from perdure.model import secrets
from perdure.model.errors import StepError

if TYPE_CHECKING:
    import aiohttp

# Each token comes in some hundreds of bytes of JSON, so a stream may be this much longer than a whole answer.
_OVERHEAD = 16
# Some servers repeat these in every chunk. Any other text is a piece, to be added to those before it.
_WHOLE = ("role", "id", "type", "name", "format")
_LONGEST_PIECE = 65_536  # characters in one item of the run's stream


class _Choice(msgspec.Struct):
    index: int = 0
    delta: dict[str, Any] | None = None
    finish_reason: str | None = None
    error: Any = None


class _Chunk(msgspec.Struct):
    choices: list[_Choice] | None = None
    usage: dict[str, Any] | None = None
    error: Any = None


class _Narrator:
    """Streams the model's text. A secret may come in several pieces, so what could begin one waits for the next."""

    def __init__(self) -> None:
        self._held = ""

    def add(self, content: object) -> None:
        # A model that is thinking, or is writing a tool's arguments, has no text and has not stalled.
        if attempt := current_attempt():
            attempt.note_life()
        if isinstance(content, list):
            parts = (part.get("text") for part in content if isinstance(part, dict) and part.get("type") == "text")
            content = "".join(part for part in parts if isinstance(part, str))
        if content and isinstance(content, str):
            self._held = secrets.censor(self._held + content)
            self._pass_on(len(self._held) - secrets.current().known.unfinished(self._held))

    def finish(self) -> None:
        self._pass_on(len(self._held))

    def _pass_on(self, length: int) -> None:
        text, self._held = self._held[:length], self._held[length:]
        for start in range(0, length, _LONGEST_PIECE):
            stream(text[start : start + _LONGEST_PIECE])


async def read_stream(response: aiohttp.ClientResponse, limit: int) -> Response:
    """A stream that breaks off gives a completion with no `finish_reason`, which the caller refuses."""
    narrator = _Narrator()
    if response.content_type != "text/event-stream":  # a server may ignore the request to stream
        whole = await read_whole(response, limit)
        with suppress(LookupError, TypeError):  # the caller refuses what is no completion
            narrator.add(whole["body"]["choices"][0]["message"]["content"])
        narrator.finish()
        return whole
    message: dict[str, Any] = {}
    choice: dict[str, Any] = {"message": message}
    completion: dict[str, Any] = {"choices": [choice]}
    async for data in _events(capped(response, limit * _OVERHEAD)):
        if data == b"[DONE]":
            break
        try:
            chunk = msgspec.json.decode(data, type=_Chunk)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise StepError(f"The stream holds no chat completion: {error}.", code="BAD_RESPONSE") from None
        completion |= _given(usage=chunk.usage, error=chunk.error)
        for piece in chunk.choices or ():
            if piece.index == 0:
                choice |= _given(finish_reason=piece.finish_reason, error=piece.error)
                _merge(message, piece.delta or {})
                narrator.add((piece.delta or {}).get("content"))
    if choice.get("finish_reason"):
        narrator.finish()
    for call in message.get("tool_calls") or ():
        if isinstance(call, dict):
            call.pop("index", None)
    value = to_value(response, b"")
    value["body"] = completion
    return value


def _given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value}


def _merge(whole: dict[str, Any], delta: dict[str, Any]) -> None:
    for key, piece in delta.items():
        held = whole.get(key)
        if isinstance(piece, list):
            held = whole[key] = held if isinstance(held, list) else []
            for item in piece:
                _merge_item(held, item)
        elif isinstance(piece, dict) and isinstance(held, dict):
            _merge(held, piece)
        elif isinstance(piece, str) and isinstance(held, str) and key not in _WHOLE:
            whole[key] = held + piece
        elif piece or held is None:
            whole[key] = piece


def _merge_item(items: list[Any], piece: Any) -> None:
    """A piece continues the item with its `index`, unless it has an id of its own: some servers number every call 0."""
    if isinstance(piece, dict) and ("index" in piece or "function" in piece):
        for item in reversed(items):
            if isinstance(item, dict) and item.get("index") == piece.get("index"):
                if piece.get("id") and item.get("id") not in (None, "", piece["id"]):
                    break
                return _merge(item, piece)
    return items.append(piece)


async def _events(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """The data of each server-sent event. A line that the end of the stream cuts short is dropped."""
    rest = bytearray()
    data: list[bytes] = []
    async for chunk in chunks:
        rest += chunk
        if b"\n" not in chunk:
            continue
        *lines, rest = rest.split(b"\n")
        for line in lines:
            if line.startswith(b"data:"):
                data.append(bytes(line[5:]).strip())
            elif not line.strip():
                if event := b"\n".join(data).strip():
                    yield event
                data.clear()
    if any(data):
        yield b"\n".join(data)
