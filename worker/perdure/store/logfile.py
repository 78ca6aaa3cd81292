"""A checkpoint's bytes: a header that zstd skips, then the entries in one zstd frame."""

import struct
from collections.abc import AsyncIterator

import zstandard

from perdure.model.entries import LOG_FORMAT
from perdure.model.errors import Damaged

_HEADER = struct.Struct("<II7sB")
_COUNT = struct.Struct(">I")
_SKIPPABLE, _MAGIC = 0x184D2A50, b"perdure"
_PREFIX = _HEADER.pack(_SKIPPABLE, len(_MAGIC) + 1 + _COUNT.size, _MAGIC, LOG_FORMAT)
_HEADER_SIZE = len(_PREFIX) + _COUNT.size
_REPEATED_BYTE = 1  # the type of a zstd block that holds one byte, whatever size it states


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
    _check_header(data[:_HEADER_SIZE], count, what)
    return decompress(data[_HEADER_SIZE:], what)


def _check_header(header: bytes, count: int, what: str) -> None:
    if not header.startswith(_PREFIX[:-1]) or header[len(_PREFIX) :] != _COUNT.pack(count):
        raise Damaged(f"{what} is damaged: its header is not that of a log of {count} entries.")
    check_format(header[len(_PREFIX) - 1], what)


async def pack_stream(count: int, size: int, entries: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Like `pack`, for `size` bytes of entries that come in chunks. The frame states the size, which `unpack` needs."""
    packer = compressor().compressobj(size)
    yield _PREFIX + _COUNT.pack(count)
    async for chunk in entries:
        yield packer.compress(chunk)
    yield packer.flush()


async def unpack_stream(file: AsyncIterator[bytes], count: int, what: str) -> AsyncIterator[bytes]:
    """Like `unpack`, for a file that comes in chunks. Only the end of the iteration shows that it was intact.

    A few bytes of zstd can stand for many megabytes, and the decompressor returns all that its input stands for. So it
    is fed one block at a time (RFC 8878, 3.1.1.2), which gives at most 128 KiB.
    """
    buffer = bytearray()

    async def take(size: int) -> bytearray:
        while len(buffer) < size:
            if (chunk := await anext(file, None)) is None:
                raise Damaged(f"{what} is damaged: it ends too soon.")
            buffer.extend(chunk)
        taken = buffer[:size]
        del buffer[:size]
        return taken

    _check_header(bytes(await take(_HEADER_SIZE)), count, what)
    unpacker = zstandard.ZstdDecompressor().decompressobj()
    try:
        start = await take(5)
        unpacker.decompress(start + await take(zstandard.frame_header_size(start) - len(start)))
        last = False
        while not last:
            header = await take(3)
            bits = int.from_bytes(header, "little")
            last, size = bool(bits & 1), 1 if bits >> 1 & 3 == _REPEATED_BYTE else bits >> 3
            yield unpacker.decompress(header + await take(size))
        unpacker.decompress(await take(4))  # the checksum
    except zstandard.ZstdError as error:
        raise Damaged(f"{what} is damaged: {error}.") from None
    async for _ in file:  # an object's hash is checked at its end
        pass
