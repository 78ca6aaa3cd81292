"""Firing polls and feeds: fetch, keep what is new, and make one run of it."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import aiohttp

from perdure.actions.http_client.pages import at_path
from perdure.actions.network import cause_of, open_session, read_capped
from perdure.model import files, units
from perdure.model.errors import InvalidInput, Unavailable, did_you_mean
from perdure.model.jsonio import jsonable, to_text
from perdure.model.limits import MIB
from perdure.model.trigger_runs import new_run
from perdure.model.triggers import Feed, Poll
from perdure.triggers.feeds import read_feed
from perdure.triggers.firing import Firing, Item, Outcome, mark
from perdure.triggers.poll_pool import PollPool

MAX_ANSWER = 8 * MIB

_Answer = tuple[bytes | None, Mapping[str, str]]  # the body, or None if it has not changed, and the headers
_VALIDATORS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


async def poll_feed(firing: Firing, feed: Feed) -> Outcome:
    """Its cursor is the headers that let the server say that nothing has changed."""
    data, headers = await _get(firing, feed, firing.cursor or {}, {})
    if data is None:
        return await _outcome(firing, feed, [], firing.cursor)
    items = await asyncio.to_thread(read_feed, data, feed.url, headers.get("Content-Type", ""))
    return await _outcome(
        firing, feed, items, {ask: headers[name] for name, ask in _VALIDATORS.items() if name in headers}
    )


async def poll_url(firing: Firing, poll: Poll) -> Outcome:
    query = {} if firing.cursor is None or not poll.cursor else {poll.cursor_param: to_text(firing.cursor)}
    data, _ = await _get(firing, poll, {"Accept": "application/json"}, query)
    answer = await asyncio.to_thread(_parsed, data) if data else []
    cursor = at_path(answer, poll.cursor) if poll.cursor else None
    items = await asyncio.to_thread(_identified, _listed(answer, poll.items) if data else [], poll.id)
    return await _outcome(firing, poll, items, firing.cursor if cursor in (None, "") else cursor)


async def poll_function(firing: Firing, poll: Poll, pool: PollPool) -> Outcome:
    values, cursor = await pool.call(firing.flow, str(poll.function), firing.cursor, units.seconds(poll.timeout))
    if cursor is not None and poll.id is None:  # the function knows what is new, and two events may look alike
        return await _outcome(firing, poll, [Item(value, (), ()) for value in values], cursor)
    return await _outcome(firing, poll, await asyncio.to_thread(_identified, values, poll.id), cursor)


async def _outcome(firing: Firing, trigger: Poll | Feed, items: list[Item], cursor: Any) -> Outcome:
    outcome = Outcome(cursor, firing.now + timedelta(seconds=units.seconds(trigger.every)))
    known = await firing.known(one for item in items for one in item.marks) if items else set()
    new = []
    for item in items:
        if known.isdisjoint(item.known_by):
            new.append(item.value)
        # An edited item's new marks are kept too, so that it is known after a second edit.
        outcome.marks += [one for one in item.marks if one not in known]
        known.update(item.marks)
    if new and (trigger.backfill or not firing.first):
        outcome.runs = [await asyncio.to_thread(new_run, firing.flow, {"items": new})]
    return outcome


class _Rejected(Unavailable):
    """The server does not accept the credential."""


async def _get(firing: Firing, trigger: Poll | Feed, headers: dict[str, str], query: dict[str, str]) -> _Answer:
    async def with_token(token: str) -> _Answer:
        shown = {trigger.header: token} if trigger.header else {"Authorization": f"Bearer {token}"}
        return await _request(trigger, headers | shown, query)

    if trigger.secret or trigger.connection:
        return await firing.signed_in(trigger, with_token, refusal=_Rejected)
    return await _request(trigger, headers, query)


async def _request(trigger: Poll | Feed, headers: dict[str, str], query: dict[str, str]) -> _Answer:
    timeout = units.seconds(trigger.timeout)
    try:
        async with (
            asyncio.timeout(timeout),
            open_session() as session,
            # On a redirect to another host aiohttp drops Authorization, but would pass on a header of the user's.
            session.get(
                str(trigger.url),
                params=query,
                headers=headers,
                allow_redirects=not trigger.header,
                timeout=aiohttp.ClientTimeout(),
            ) as response,
        ):
            if response.status == 304:
                return None, response.headers
            if response.status >= 300:
                failure = _Rejected if response.status == 401 else Unavailable
                raise failure(f"The server answered {response.status} {response.reason}.")
            return await read_capped(response, MAX_ANSWER), response.headers
    except TimeoutError:
        raise Unavailable(f"The server did not answer within {timeout:g} s.") from None
    except aiohttp.ClientError as error:
        raise Unavailable(f"The request failed: {cause_of(error)}") from None


def _parsed(data: bytes) -> Any:
    return files.parse_json(files.decode_text(data, "The answer"), "The answer")


def _listed(answer: Any, path: str | None) -> list[Any]:
    found = answer if path is None and isinstance(answer, list) else at_path(answer, path or "items")
    if not isinstance(found, list):
        keys = list(answer)[:20] if isinstance(answer, dict) else []
        advice = did_you_mean(path or "items", keys) or (f" Its keys are: {', '.join(keys)}." if keys else "")
        raise InvalidInput(f'The answer has no list at "{path or "items"}". Say where it is with items.{advice}')
    return found


def _identified(values: list[Any], path: str | None) -> list[Item]:
    """An item is known by its id, and one that has none by all that it holds."""
    plain = jsonable(values)
    ids = [at_path(value, path or "id") for value in plain]
    if path and ids and all(id is None for id in ids):
        raise InvalidInput(f'No item has "{path}", which the trigger names as id.')
    marks = [
        [mark("whole", json.dumps(value, sort_keys=True)) if id is None else mark("id", json.dumps(id, sort_keys=True))]
        for value, id in zip(plain, ids, strict=True)
    ]
    return [Item(value, one, one) for value, one in zip(values, marks, strict=True)]
