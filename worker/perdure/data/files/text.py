"""Text in any of the usual encodings, as the UTF-8 that DuckDB reads."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from perdure.data.files.options import Options
from perdure.model.errors import InvalidInput
from perdure.model.files import encoding_of

_BLOCK = 1 << 20
# Western text has its accents among plain letters. A run of them is another script, in another code page.
_OTHER_SCRIPT = re.compile(r"[^\x00-\x7f]{4}")
_ACCENTED = re.compile(r"\w{0,20}[^\x00-\x7f][^\s,;|]{0,20}")
_CURE = "Name the file's `encoding`, such as cp1251 or shift_jis, or save it as UTF-8."


def as_utf8(path: Path, spare: Path, options: Options) -> Path:
    """`path` itself if it is UTF-8 with no byte-order mark, otherwise `spare`."""
    with path.open("rb") as file:
        encoding = options.encoding or encoding_of(file.read(4))
    try:
        "".encode(encoding)
    except LookupError:
        raise InvalidInput(f"There is no encoding {encoding!r}.") from None
    guessing = encoding == "utf-8" and not options.encoding
    if guessing and not _is_other_than_utf8(path, options):
        return path
    if guessing:
        encoding = "cp1252"
    with spare.open("w", encoding="utf-8", newline="") as target:
        line, example = 1, None
        for text in _decoded(path, encoding, options):
            if guessing and (found := _OTHER_SCRIPT.search(text)):
                line += text.count("\n", 0, found.start())
                raise options.fault(line, f"it is neither UTF-8 nor Windows-1252. {_CURE}")
            target.write(text if target.tell() else text.lstrip("\ufeff"))
            line += text.count("\n")
            if guessing and not example and not text.isascii():
                example = _ACCENTED.search(text)
    if example:
        options.warn(
            f"it is not UTF-8, and is read as Windows-1252, which gives {example[0]!r}. "
            "Name its `encoding`: cp1252 if that is right, or another such as cp1250."
        )
    return spare


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            yield block
    yield b""


def _is_other_than_utf8(path: Path, options: Options) -> bool:
    """Raises if it is UTF-8 only in part, since either reading would garble some of it."""
    if all(block.isascii() for block in _blocks(path)):
        return False
    decoder, broken, sound = codecs.getincrementaldecoder("utf-8")("surrogateescape"), 0, 0
    for block in _blocks(path):
        text = decoder.decode(block, final=not block)
        intact = text.encode(errors="ignore")
        broken += len(text.encode(errors="surrogateescape")) - len(intact)
        sound += len(intact) - len(text.encode("ascii", "ignore"))
    # Two Windows-1252 characters can be UTF-8 by chance, but seldom.
    if broken and sound * 10 > broken:
        for _ in _decoded(path, "utf-8", options):
            pass
    return broken > 0


def _decoded(path: Path, encoding: str, options: Options) -> Iterator[str]:
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    for block in _blocks(path):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            line += error.object.count(b"\n", 0, error.start)
            byte, expected = error.object[error.start], encoding.removesuffix("-sig").upper()
            raise options.fault(line, f"the byte 0x{byte:02X} is not {expected}. {_CURE}") from None
        line += text.count("\n")
        yield text
