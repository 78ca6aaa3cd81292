"""Canonical fingerprints of inputs: equal inputs give equal bytes, in any process and release."""

from collections.abc import Iterable
from datetime import datetime
from hashlib import blake2b
from typing import Any

import msgspec

from perdure.model.encoder import MSGPACK, Encoder, Tag, Unsupported, encode_plain
from perdure.model.objects import Field
from perdure.model.registry import Registration
from perdure.model.secrets import Reference, current

_VERSION = b"\x01"
_pack = msgspec.msgpack.Encoder().encode
_pack_sorted = msgspec.msgpack.Encoder(order="sorted").encode


class CanonicalEncoder(Encoder):
    """Leaves out what a safe edit may change: the order of keys, class names, fields at their default."""

    def mapping(self, items: Iterable[tuple[Any, Any]], depth: int) -> Any:
        return super().mapping(sorted(items, key=self._order), depth)

    def instance(self, value: Any, fields: Iterable[Field], depth: int) -> Any:
        given = ((k, v) for k, v, default in fields if type(v) is not type(default) or v != default)
        return self.mapping(given, depth)

    def registered(self, value: Any, registration: Registration, depth: int) -> Any:
        """Ignores a registration if the class was storable without it, so that adding one makes no run diverge."""
        try:
            return self.unregistered(value, depth)
        except Unsupported:
            return super().registered(value, registration, depth)

    def missing(self, value: Any) -> Any:
        """NaT counts as a datetime here, as it did in the first release, so that fingerprints do not change."""
        return (
            msgspec.msgpack.Ext(Tag.DATETIME.value, _pack(("NaT", None, value.fold)))
            if isinstance(value, datetime)
            else None
        )

    def reference(self, found: Reference) -> Any:
        """Keeps only the secret's name, not its spelling: a value that needed no quoting may be rotated to one that
        does.
        """
        return found[:1]

    def _order(self, item: tuple[Any, Any]) -> tuple[str, bytes]:
        key = item[0]
        return (key, b"") if type(key) is str else ("", _pack(self.lower(key, 0)))


def identify(value: Any, what: str) -> tuple[bytes, tuple[str, ...], int, bytes | None]:
    """Returns a value's fingerprint, the secrets that it refers to, its size, and its bytes if they are at hand."""
    if data := encode_plain(value):
        return fingerprint(MSGPACK + _pack_sorted(value)), (), len(data), data
    encoder = CanonicalEncoder(current().known.lasting)
    canonical = encoder.encode(value, what)
    return fingerprint(canonical), tuple(sorted(encoder.secrets_found)), len(canonical), None


def fingerprint(canonical: bytes) -> bytes:
    return _VERSION + blake2b(canonical, digest_size=11).digest()
