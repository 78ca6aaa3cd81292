"""From a mail to a trigger's payload. A malformed one gives whatever can be read of it; the bytes are always there."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

from perdure.actions import charsets
from perdure.model.limits import MIB
from perdure.model.trigger_runs import Payload
from perdure.triggers.mail_headers import addresses, header_text, parameters
from perdure.triggers.mime import Part, split_mail

# A run's input holds a mail up to twice: as bytes and decoded.
MAX_MAIL = 8 * MIB

_FIELDS = {"text/plain": "text", "text/html": "html"}
_META_CHARSET = re.compile(rb"""<meta[^>]+charset\s*=\s*["']?([\w.:-]+)""", re.IGNORECASE)


def read_mail(raw: bytes) -> Payload:
    """Raises TooLarge for a mail that is past a limit of parts, nesting or headers."""
    mail, parts = split_mail(raw)
    # A header that is not encoded at all is most likely in the charset of the text.
    charset = next(filter(None, (_option(part, "charset") for part in parts)), "")
    headers = {name: ", ".join(header_text(one, charset) for one in values) for name, values in mail.headers.items()}
    texts: dict[str, list[str]] = {"text": [], "html": []}
    attachments = []
    for part in parts:
        kind, data = part.content_type, part.content()
        disposition, options = parameters(part.first("content-disposition"))
        named = options.get("filename") or part.parameters.get("name")
        filename = (named and named.text(charset)) or None
        # A multipart here has lost its boundary, and all that is left of it is text.
        field = "text" if kind.startswith("multipart/") else _FIELDS.get(kind)
        if field and filename is None and disposition != "attachment":
            texts[field].append(_text(data, part))
        else:
            attachments.append({"filename": filename, "content_type": kind, "size": len(data), "data": data})
    return {
        "sender": next(iter(addresses(mail.headers.get("from", []))), ""),
        "to": addresses(mail.headers.get("to", [])),
        "cc": addresses(mail.headers.get("cc", [])),
        "subject": headers.get("subject", ""),
        "date": _date(header_text(mail.first("date"))),
        "message_id": headers.get("message-id"),
        "headers": headers,
        "text": _joined(texts["text"]),
        "html": "".join(texts["html"]),
        "attachments": attachments,
        "raw": raw,
    }


def _option(part: Part, name: str) -> str:
    return found.text().lower() if (found := part.parameters.get(name)) else ""


def _text(data: bytes, part: Part) -> str:
    label = _option(part, "charset")
    meta = _META_CHARSET.search(data[:1024]) if part.content_type == "text/html" else None
    text = charsets.decode(data, label, otherwise=meta[1].decode() if meta else "").replace("\r\n", "\n")
    if part.content_type == "text/plain" and _option(part, "format") == "flowed":
        return _unflowed(text, delete_space=_option(part, "delsp") == "yes")
    return text


def _unflowed(text: str, *, delete_space: bool) -> str:
    """Joins the lines that the sender's program wrapped, which end in a space (RFC 3676)."""
    pieces: list[str] = []
    open_quote = None  # the > signs of the line before, if that goes on
    for line in text.split("\n"):
        content = line.lstrip(">")
        quote, content = line[: len(line) - len(content)], content.removeprefix(" ")
        if quote != open_quote or content == "-- " or not content:
            pieces.append(f"\n{line[: len(line) - len(content)]}" if quote else "\n")
        flows = content.endswith(" ") and content != "-- "
        pieces.append(content[:-1] if flows and delete_space else content)
        open_quote = quote if flows else None
    return "".join(pieces)[1:]


def _joined(texts: list[str]) -> str:
    """Each on lines of its own, so that the last word of one and the first of the next stay two."""
    ended = [text if text.endswith("\n") else f"{text}\n" for text in texts[:-1] if text]
    return "".join(ended + texts[-1:])


def _date(value: str) -> datetime | None:
    with suppress(ValueError, OverflowError, IndexError):
        moment = parsedate_to_datetime(value)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    return None
