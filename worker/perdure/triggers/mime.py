"""Splitting a mail into its parts, and undoing their transfer encodings.

The standard library's parser is not used. It takes quadratic time on some headers and has no limits, it returns
damaged base64 undecoded, and it does not keep the bytes of a forwarded mail.
"""

from __future__ import annotations

import binascii
import codecs
import re
from collections.abc import Iterator
from email.message import Message
from itertools import islice

from perdure.model.errors import TooLarge
from perdure.model.limits import KIB
from perdure.triggers.mail_headers import decode_base64, parameters

MAX_PARTS = 5_000
MAX_NESTING = 30
MAX_BOUNDARY = 256  # the standard says 70
MAX_HEADERS = 512 * KIB  # of a mail and its parts together

# Mailbox files put a line of "From sender date" first.
_HEADER = re.compile(rb"(?:([!-9;-~]+)[ \t]*:|From )([^\r\n]*+(?:(?:\r\n?|\n)[ \t][^\r\n]*+)*+)(?:\r\n?|\n|\Z)")
_LINE_END = re.compile(rb"\r\n?|\n|")


class Part:
    """A mail, or one of its parts. Headers are unfolded and otherwise as sent, under names in lower case."""

    def __init__(self, data: bytes, default_type: str = "text/plain") -> None:
        self.headers: dict[str, list[bytes]] = {}
        position = 0
        while position <= MAX_HEADERS and (found := _HEADER.match(data, position)):
            if found[1]:
                self.headers.setdefault(found[1].decode().lower(), []).append(found[2].translate(None, b"\r\n").strip())
            position = found.end()
        if position > MAX_HEADERS:
            raise _long_headers()
        self.header_size = position
        self._body = data[(blank.end() if (blank := _LINE_END.match(data, position)) else position) :]
        media, self.parameters = parameters(self.first("content-type"))
        self.content_type = media if media.count("/") == 1 else default_type

    def first(self, name: str) -> bytes:
        return self.headers.get(name, [b""])[0]

    def content(self) -> bytes:
        match parameters(self.first("content-transfer-encoding"))[0]:
            case "base64":
                return decode_base64(self._body)
            case "quoted-printable":
                # Some servers pad lines with spaces, which would hide a soft line break.
                return binascii.a2b_qp(re.sub(rb"=[ \t]+(?=[\r\n])", b"=", self._body))
            case "uuencode" | "x-uuencode" | "uue" | "x-uue":
                message = Message()
                message["Content-Transfer-Encoding"] = "uuencode"
                message.set_payload(self._body.decode("ascii", "surrogateescape"))
                return data if isinstance(data := message.get_payload(decode=True), bytes) else self._body
        return self._body

    def sections(self) -> Iterator[bytes]:
        """What stands between a multipart's boundaries. The last boundary may be missing."""
        if not self.content_type.startswith("multipart/") or not (boundary := self.parameters.get("boundary")):
            return
        if len(boundary.data) > MAX_BOUNDARY:
            raise TooLarge(f"A boundary between the mail's parts is past the limit of {MAX_BOUNDARY} characters.")
        body, delimiter, start = self._body, re.escape(b"--" + boundary.data.rstrip()), None
        # The look behind comes second, since a pattern that begins with plain text is found much faster.
        for line in re.finditer(rb"%b(?<![^\r\n]%b)(--)?[ \t]*+(?:\r\n?|\n|\Z)" % (delimiter, delimiter), body):
            if start is not None:
                yield body[start : line.start()].removesuffix(b"\n").removesuffix(b"\r")
            if line[1]:
                return
            start = line.end()
        if start is not None and start < len(body):
            yield body[start:]


def _long_headers() -> TooLarge:
    return TooLarge(f"The mail's headers are past the limit of {MAX_HEADERS // KIB} KiB.")


def split_mail(raw: bytes) -> tuple[Part, list[Part]]:
    """The mail, and the parts that hold its content. A forwarded mail is one part. Raises TooLarge."""
    mail, leaves = Part(raw.removeprefix(codecs.BOM_UTF8)), []
    count, header_size = 0, 0

    def visit(part: Part, depth: int) -> None:
        nonlocal count, header_size
        sections = list(islice(part.sections(), MAX_PARTS + 1))
        count, header_size = count + len(sections), header_size + part.header_size
        if count > MAX_PARTS:
            raise TooLarge(f"The mail is past the limit of {MAX_PARTS:,} parts.")
        if header_size > MAX_HEADERS:
            raise _long_headers()
        if not sections:
            leaves.append(part)
        elif depth >= MAX_NESTING:
            raise TooLarge(f"The mail's parts are nested past the limit of {MAX_NESTING} levels.")
        default_type = "message/rfc822" if part.content_type == "multipart/digest" else "text/plain"
        for section in sections:
            visit(Part(section, default_type), depth + 1)

    visit(mail, 0)
    return mail, leaves
