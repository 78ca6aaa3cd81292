"""A connection to an IMAP mailbox. It only reads, and its methods block."""

from __future__ import annotations

import ipaddress
import socket
import ssl
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from imapclient import IMAPClient

from perdure.model.errors import Refused
from perdure.triggers.firing import Mark, mark
from perdure.triggers.mails import MAX_MAIL

# A search is answered on one line, and imaplib refuses one of more than a million bytes.
MOST_PER_SEARCH = 50_000

_HEAD = 16 * 1024  # a mail is known by its size and this much of it


class Status(NamedTuple):
    validity: int  # the UIDVALIDITY, which changes when the server numbers its mail anew
    newest: int  # no mail has a higher UID
    size: int  # how many mails it holds


class Listed(NamedTuple):
    uid: int
    size: int
    read: bool
    arrived: datetime | None
    mark: Mark


class Mailbox:
    def __init__(self, url: str, timeout: float, *, oauth: bool) -> None:
        self._url = urlsplit(url)
        self._timeout = timeout
        self._oauth = oauth
        self._client: Any = None

    def open(self, credential: str) -> Status:
        """Signs in with a password or an access token. Raises imapclient's LoginError if that is refused."""
        self.close()
        url, context = self._url, ssl.create_default_context()
        client = self._client = IMAPClient(
            url.hostname, url.port, ssl=url.scheme == "imaps", ssl_context=context, timeout=self._timeout
        )
        client.normalise_times = False
        if url.scheme == "imap":
            if client.has_capability("STARTTLS"):
                client.starttls(context)
            elif not ipaddress.ip_address(client.socket().getpeername()[0]).is_loopback:
                raise Refused("The server does not offer STARTTLS, so the credential was not sent. Use imaps://.")
        user = unquote(url.username or "")
        if self._oauth:
            # A server that refuses the token sends the reason as a challenge, and expects an empty answer to that.
            answers = iter([f"user={user}\x01auth=Bearer {credential}\x01\x01".encode()])
            client.sasl_login("XOAUTH2", lambda _challenge: next(answers, b""))
        else:
            client.login(user, credential)
        found = client.select_folder(unquote(url.path.strip("/")) or "INBOX", readonly=True)
        count, following = found[b"EXISTS"], found.get(b"UIDNEXT")
        newest = following - 1 if following else max(client.search(["UID", "*"]) if count else (), default=0)
        return Status(int(found[b"UIDVALIDITY"]), newest, count)

    def search(self, first: int, last: int, criteria: list[Any]) -> list[int]:
        return sorted(uid for uid in self._client.search(["UID", f"{first}:{last}", *criteria]) if first <= uid <= last)

    def describe(self, uids: list[int]) -> list[Listed]:
        found = self._client.fetch(uids, ["FLAGS", "INTERNALDATE", "RFC822.SIZE", f"BODY.PEEK[]<0.{_HEAD}>"])
        return [
            Listed(
                uid, size, rb"\Seen" in item[b"FLAGS"], item.get(b"INTERNALDATE"), mark(str(size), _body(item) or b"")
            )
            for uid, item in sorted(found.items())
            if (size := item.get(b"RFC822.SIZE")) is not None
        ]

    def download(self, uid: int) -> bytes | None:
        """None if it has been deleted since it was listed. A size may be an estimate, so the read has its own limit."""
        return _body(self._client.fetch([uid], [f"BODY.PEEK[]<0.{MAX_MAIL + 1}>"]).get(uid, {}))

    def close(self) -> None:
        """It does not block, and ends a call that is under way in another thread."""
        if self._client:
            with suppress(OSError):
                self._client.socket().shutdown(socket.SHUT_RDWR)
            with suppress(OSError):
                self._client.socket().close()


def _body(fields: dict[bytes, Any]) -> bytes | None:
    return next((value for name, value in fields.items() if name.startswith(b"BODY[]")), None)
