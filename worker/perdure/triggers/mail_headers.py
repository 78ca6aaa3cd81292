"""The syntax inside a mail's headers: encoded words, parameters and addresses. Malformed ones never raise."""

from __future__ import annotations

import binascii
import re
import string
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from perdure.actions import charsets

_WORD = r"=\?([^?\s]*+)\?([bBqQ])\?([^?]*+)\?="
_ENCODED_WORD = re.compile(_WORD.encode())
_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_PARAMETER = re.compile(rb""";\s*+([^\s;=*]++)(?:\*(\d{1,4}))?(\*?)\s*+=\s*+(?:"((?:[^"\\]|\\.)*+)"?|([^;]*+))""")
_ADDRESS_TOKEN = re.compile(
    rf"(?P<skipped>{_WORD}(?!@)|\((?:[^()\\]|\\.|\([^()]*+\))*+\)|\s+)"
    rf"|<(?P<bracketed>[^<>]*+)>"
    rf"|(?P<word>(?:{_QUOTED}|\[[^\[\]\s]*+\]|\\.|[^\s\"()<>,:;])++)"
    r"|(?P<separator>[,:;])"
)
_FOREIGN = bytes(set(range(256)) - set(f"{string.ascii_letters}{string.digits}+/=".encode()))
_NOT_BASE64_LINE = re.compile(rb"[\r\n][A-Za-z0-9+/=]*+[ \t]*+[^\r\n]")


def decode_base64(data: bytes) -> bytes:
    """Passes over foreign characters and missing padding, and joins pieces that were each padded."""
    if (padding := data.find(b"=")) >= 0 and (footer := _NOT_BASE64_LINE.search(data, padding)):
        data = data[: footer.start()]  # text after the end, such as a mailing list adds
    decoded = bytearray()
    for piece in filter(None, data.translate(None, _FOREIGN).split(b"=")):
        decoded += binascii.a2b_base64((piece[:-1] if len(piece) % 4 == 1 else piece) + b"==")
    return bytes(decoded)


def header_text(value: bytes, charset: str = "") -> str:
    """With its encoded words (RFC 2047) decoded. Other bytes are UTF-8 if they can be, and else in `charset`."""
    # Neighbours in one charset are decoded together, since senders cut characters in half between words.
    runs: list[tuple[str | None, bytearray]] = []
    position = 0
    for word in _ENCODED_WORD.finditer(value):
        if (between := value[position : word.start()]).strip():
            runs.append((None, bytearray(between)))
        label = word[1].decode("latin-1").partition("*")[0].lower()
        data = decode_base64(word[3]) if word[2] in b"bB" else binascii.a2b_qp(word[3], header=True)
        if runs and runs[-1][0] == label and not label.startswith(("utf-16", "utf-7")):
            runs[-1][1].extend(data)
        else:
            runs.append((label, bytearray(data)))
        position = word.end()
    runs.append((None, bytearray(value[position:])))
    return "".join(_decoded(bytes(data), label, charset) for label, data in runs).strip()


def _decoded(data: bytes, label: str | None, charset: str) -> str:
    if label is None and b"\x1b$" in data:  # Japanese mail programs write it bare, and it passes for ASCII
        label = "iso-2022-jp"
    return charsets.decode(data, label or "", otherwise=charset)


class Parameter(NamedTuple):
    data: bytes
    label: str | None  # its charset, if it is written as RFC 2231 says

    def text(self, charset: str = "") -> str:
        return header_text(self.data, charset) if self.label is None else charsets.decode(self.data, self.label)


def parameters(value: bytes) -> tuple[str, dict[str, Parameter]]:
    """Splits `text/plain; charset=utf-8` into its first word and its parameters, with names in lower case."""
    plain: dict[str, Parameter] = {}
    extended: dict[str, dict[int, tuple[bool, bytes]]] = {}
    for name, number, star, quoted, bare in _PARAMETER.findall(value):
        key, data = name.decode("latin-1").lower(), re.sub(rb'\\([\\"])', rb"\1", quoted) or bare.strip()
        if number or star:
            extended.setdefault(key, {})[int(number or 0)] = bool(star), data
        else:
            plain.setdefault(key, Parameter(data, None))
    first = re.split(rb"[\s;(]", value.lstrip(b' \t"'), maxsplit=1)[0].rstrip(b'"').decode("latin-1").lower()
    return first, plain | {key: _joined([pieces[n] for n in sorted(pieces)]) for key, pieces in extended.items()}


def _joined(pieces: list[tuple[bool, bytes]]) -> Parameter:
    label = None
    if pieces[0][0] and (found := re.match(rb"([^']*)'[^']*'", pieces[0][1])):
        label, pieces[0] = found[1].decode("latin-1"), (True, pieces[0][1][found.end() :])
    return Parameter(b"".join(unquote_to_bytes(data) if escaped else data for escaped, data in pieces), label)


def addresses(values: list[bytes]) -> list[str]:
    """The addresses in headers such as To, without names. A name may hold an unquoted comma, or another address."""
    found: list[str] = []
    for value in values:
        words = _mailboxes(charsets.decode(value))
        # Some senders encode the whole header, and mail from the machine itself may have no domain.
        found += _with_domain(words) or _with_domain(_mailboxes(header_text(value))) or words
    return found


def _with_domain(words: list[str]) -> list[str]:
    return [word for word in words if "@" in word and not word.endswith('"')]


def _mailboxes(text: str) -> list[str]:
    """For each entry of the list: what it has in angle brackets, or else its words that could be an address."""
    found: list[str] = []
    words: list[str] = []
    bracketed: list[str] = []
    for token in _ADDRESS_TOKEN.finditer(f"{text},"):
        if token["word"]:
            words.append(token["word"])
        elif token["bracketed"] is not None:
            bracketed.append(re.sub(r"^(mailto|@[^:]*):", "", token["bracketed"].strip()))
        elif token["separator"]:
            if bracketed or token["separator"] != ":":  # what stands before a colon names a group
                found += bracketed or (words if len(words) == 1 else _with_domain(words))
            words, bracketed = [], []
    return [address for address in found if address]
