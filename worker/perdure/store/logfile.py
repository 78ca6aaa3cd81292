"""A checkpoint's bytes: a header that zstd skips, then the entries in one zstd frame."""

import struct

import zstandard

from perdure.model.entries import LOG_FORMAT
from perdure.model.errors import Damaged

_HEADER = struct.Struct("<II7sB")
_COUNT = struct.Struct(">I")
_SKIPPABLE, _MAGIC = 0x184D2A50, b"perdure"
_PREFIX = _HEADER.pack(_SKIPPABLE, len(_MAGIC) + 1 + _COUNT.size, _MAGIC, LOG_FORMAT)


def compressor() -> zstandard.ZstdCompressor:
    """Makes a compressor. Keep it, since it is costly to make, but use it on one thread only."""
    return zstandard.ZstdCompressor(level=3, write_checksum=True)


def decompress(data: bytes, what: str) -> bytes:
    try:
        return zstandard.ZstdDecompressor().decompress(data)
    except zstandard.ZstdError as error:
        raise Damaged(f"{what} is damaged: {error}.") from None


def check_format(found: int, what: str) -> None:
    if found != LOG_FORMAT:
        raise Damaged(f"{what} is in format {found}, which this release of Perdure does not know. Upgrade it.")


def pack(count: int, entries: bytes | bytearray, using: zstandard.ZstdCompressor) -> bytes:
    return _PREFIX + _COUNT.pack(count) + using.compress(entries)


def unpack(data: bytes, count: int, what: str) -> bytes:
    """The entries, which must number `count`."""
    size = len(_PREFIX) + _COUNT.size
    if len(data) < size or not data.startswith(_PREFIX[:-1]) or data[len(_PREFIX) : size] != _COUNT.pack(count):
        raise Damaged(f"{what} is damaged: its header is not that of a log of {count} entries.")
    check_format(data[len(_PREFIX) - 1], what)
    return decompress(data[size:], what)
