"""Reading the messages for a run's open waits."""

import heapq

from perdure.model import failures
from perdure.model.errors import ErrorInfo
from perdure.model.inbox import INBOX_PAGE, InboxPage, Message
from perdure.model.limits import MIB
from perdure.store.database import Database, Row


async def read_inbox(database: Database, run_id: str, wanted: str) -> InboxPage:
    """Reads the messages that `wanted` asks for, which is a Wanted in JSON, up to the one that passes 1 MiB."""
    rows = await database.fetch("read_mail", run_id, wanted, INBOX_PAGE, MIB)
    found = [_message(row) for row in rows if row["topic"] is not None]
    sent = [message for message in found if message.id and not message.key]
    others = [message for message in found if message.key or not message.id]
    # Those that were sent keep the order of their ids even if the database's clock stepped back between two.
    merged = heapq.merge(
        sorted(sent, key=lambda message: message.id),
        sorted(others, key=lambda message: message.at),
        key=lambda message: message.at,
    )
    if not rows:
        return InboxPage(0, [])
    return InboxPage(rows[0]["counter"], list(merged), rows[0]["found"] > len(rows), rows[0]["newer"])


def _message(row: Row) -> Message:
    value = row["value"] or failures.encode_error(ErrorInfo("CANCELLED", row["cancelled"]))
    return Message(row["topic"], row["at"], value, row["id"], row["failed"], row["key"], row["ask"] or "")
