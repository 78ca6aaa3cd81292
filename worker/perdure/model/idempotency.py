"""Idempotency keys, and the receipts that make a transaction commit once under one."""

from __future__ import annotations

from hashlib import blake2b
from typing import NamedTuple
from uuid import UUID


def derive(seed: bytes, key: str) -> str:
    """A UUID that depends only on a run's seed and the key."""
    return str(UUID(bytes=blake2b(key.encode(), key=seed, digest_size=16).digest(), version=4))


class Receipt(NamedTuple):
    """What commits together with a transaction's writes: which run made them, for which input, with what result."""

    key: str
    run_id: str
    fingerprint: bytes | None  # None if release 0.1 wrote it
    secrets: tuple[str, ...]  # those that the fingerprint holds as references
    output: bytes = b""
