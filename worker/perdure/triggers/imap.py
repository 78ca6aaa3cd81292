"""Watching a mailbox: a run for each mail past the cursor.

Each firing asks the server for the next page of UIDs that could start a run, so its cost does not depend on how much
old mail there is. When the server numbers its mail anew, UIDs say nothing and the mailbox is scanned again. A mail is
then old if its mark is stored, or if it arrived before the trigger first looked.
"""

from __future__ import annotations

import asyncio
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import structlog
from imapclient.exceptions import IMAPClientError, LoginError

from perdure.model import units
from perdure.model.effects import NewRun
from perdure.model.errors import InvalidInput, TooLarge, Unavailable
from perdure.model.limits import format_size
from perdure.model.trigger_runs import Payload, new_run
from perdure.model.triggers import Email
from perdure.triggers.firing import Firing, Outcome
from perdure.triggers.imap_client import MOST_PER_SEARCH, Listed, Mailbox, Status
from perdure.triggers.mails import MAX_MAIL, read_mail
from perdure.triggers.payloads import explain

log = structlog.get_logger()

_PAGE = 100
# Read mail among this many of the newest at the first look is marked too, in case a copy loses its time of arrival.
_MARKED = 1_000


class _Cursor(NamedTuple):
    """It is stored as a list, so a new field goes last and has a default."""

    validity: int
    uid: int  # the last one dealt with
    backlog: int  # up to this one, mail was there at the first look, and fires only if it is unread
    rescan: int  # up to this one, mail was there when the server numbered it anew
    began: int = 0  # the time of the first look, in seconds since 1970; 0 if all mail from before it has a mark

    def next_search(self, status: Status) -> tuple[int, list[Any]]:
        """The last UID to search up to, and the criteria that leave out old mail."""
        end = status.newest if status.size <= MOST_PER_SEARCH else min(status.newest, self.uid + MOST_PER_SEARCH)
        if self.uid < self.backlog - _MARKED:
            return min(end, self.backlog - _MARKED), ["UNSEEN"]
        if self.backlog <= self.uid < self.rescan and self.began:
            # SINCE takes a day, in a time zone that the server does not name.
            return min(end, self.rescan), ["SINCE", datetime.fromtimestamp(self.began, UTC).date() - timedelta(days=1)]
        return end, []

    def is_old(self, mail: Listed) -> bool:
        if mail.uid <= self.backlog:
            return mail.read
        return mail.uid <= self.rescan and mail.arrived is not None and mail.arrived.timestamp() < self.began


def _resume(stored: list[int] | None, status: Status, now: datetime, *, backfill: bool) -> _Cursor:
    cursor = _Cursor(*stored) if stored else _Cursor(status.validity, 0, status.newest, 0)
    in_backlog = not stored or cursor.uid < cursor.backlog
    if in_backlog and not cursor.began:
        cursor = cursor._replace(began=int(now.timestamp()))
    if cursor.validity != status.validity:
        cursor = _Cursor(status.validity, 0, status.newest if in_backlog else 0, status.newest, cursor.began)
    return cursor if backfill else cursor._replace(uid=max(cursor.uid, cursor.backlog))


async def poll_mailbox(firing: Firing, email: Email) -> Outcome:
    timeout = units.seconds(email.timeout)
    mailbox = Mailbox(str(email.imap), timeout, oauth=email.connection is not None)
    try:
        async with asyncio.timeout(timeout):
            # It stops taking mail halfway to the timeout, so that a slow server still gets somewhere.
            return await _poll(firing, email, mailbox, asyncio.get_running_loop().time() + timeout / 2)
    except TimeoutError:
        raise Unavailable(f"The mail server did not answer within {timeout:g} s.") from None
    except (OSError, IMAPClientError) as error:
        raise Unavailable(f"Cannot read the mailbox: {error}") from None
    finally:
        mailbox.close()


async def _poll(firing: Firing, email: Email, mailbox: Mailbox, enough: float) -> Outcome:
    status = await firing.signed_in(email, lambda given: asyncio.to_thread(mailbox.open, given), refusal=LoginError)
    cursor = _resume(firing.cursor, status, firing.now, backfill=email.backfill)
    done = cursor.uid
    uids: list[int] = []
    while not uids and done < status.newest:
        end, criteria = cursor._replace(uid=done).next_search(status)
        uids = await asyncio.to_thread(mailbox.search, done + 1, end, criteria)
        done = uids[_PAGE - 1] if len(uids) > _PAGE else end
        if asyncio.get_running_loop().time() > enough:
            break

    listed = await asyncio.to_thread(mailbox.describe, uids[:_PAGE]) if uids else []
    known = await firing.known(mail.mark for mail in listed if mail.uid <= cursor.rescan) if listed else set()
    outcome = Outcome(None, firing.now)
    for mail in listed:
        outcome.marks.append(mail.mark)
        if cursor.is_old(mail) or (mail.uid <= cursor.rescan and mail.mark in known):
            continue
        try:
            outcome.runs += await asyncio.to_thread(_runs, firing, mailbox, mail)
        except _PassedOver as error:
            outcome.error = f"The mail with UID {mail.uid} started no run: {error}"
            log.warning("mail passed over", flow=firing.flow.name, error=outcome.error)
        if sum(len(run.input) for run in outcome.runs) > MAX_MAIL or asyncio.get_running_loop().time() > enough:
            done = mail.uid
            break
    outcome.cursor = list(cursor._replace(uid=done))
    if done >= status.newest:
        outcome.due += timedelta(seconds=units.seconds(email.every))
    return outcome


class _PassedOver(Exception):
    """This mail can never start a run, so it is skipped and does not block the rest."""


def _runs(firing: Firing, mailbox: Mailbox, mail: Listed) -> list[NewRun]:
    raw = mailbox.download(mail.uid) if mail.size <= MAX_MAIL else b""
    if raw is None:
        return []
    if max(mail.size, len(raw)) > MAX_MAIL:
        raise _PassedOver(f"It is past the limit of {format_size(MAX_MAIL)}.")
    try:
        payload: Payload = {**read_mail(raw), "recipients": []}
    except TooLarge as error:
        raise _PassedOver(str(error)) from None
    try:
        return [new_run(firing.flow, payload)]
    except InvalidInput as error:
        # If the flow requires a field that no mail has, every mail would be skipped. Fail, and keep the cursor.
        if set(firing.flow.input_schema["required"]) - {*payload, "trigger"}:
            raise
        raise _PassedOver(explain(error)) from None
