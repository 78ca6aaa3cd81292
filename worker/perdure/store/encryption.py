"""Encrypting what is stored, with the keys in $PERDURE_SECRET_KEY. docs/secrets.md has the layout."""

from __future__ import annotations

import hashlib
import os
import re
import tempfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import msgspec

from perdure.model.secrets import Locked
from perdure.store.disk import fsync

VARIABLE = "PERDURE_SECRET_KEY"
HEADER_SIZE = 5

_FORMAT = b"\x01"
_NONCE_SIZE = 12


class Label(NamedTuple):
    """A value opens only under the label that it was encrypted with, so a row that is copied elsewhere is useless."""

    kind: str
    workspace: str
    name: str

    def __str__(self) -> str:
        return f"the {self.kind} {self.name} of workspace {self.workspace}"


def new_key() -> str:
    return os.urandom(32).hex()


def local_key(folder: Path) -> str:
    """The key of the embedded database in this folder, which is made if need be."""
    path = folder / "secret.key"
    if not path.exists():
        # Whole and private when it appears, and of two at once only one does.
        with tempfile.NamedTemporaryFile("w", dir=folder) as draft, suppress(FileExistsError):
            print(new_key(), file=draft, flush=True)
            os.fsync(draft.fileno())
            os.link(draft.name, path)
        fsync(folder)
    return path.read_text(encoding="ascii", errors="replace").strip()


class Keys:
    """The keys in the environment, or else that of the embedded database in `folder`. Each use may raise Locked."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder

    @cached_property
    def _keys(self) -> dict[bytes, bytes]:
        text = os.environ.get(VARIABLE) or (local_key(self._folder) if self._folder else "")
        written = [part.strip() for part in text.split(",") if part.strip()]
        if not written:
            raise Locked(f"{VARIABLE} is not set. Give all workers and clients one key, from `perdure secret key`.")
        if not all(re.fullmatch("[0-9a-fA-F]{64}", part) for part in written):
            raise Locked(f"{VARIABLE} must be keys from `perdure secret key` (64 hex digits), between commas.")
        return {(_FORMAT + hashlib.sha256(key).digest())[:HEADER_SIZE]: key for key in map(bytes.fromhex, written)}

    @property
    def headers(self) -> list[bytes]:
        """The header of each key. A value begins with that of the key that opens it, and new values get the first."""
        return list(self._keys)

    def encrypt(self, value: bytes, label: Label) -> bytes:
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        header, nonce = self.headers[0], os.urandom(_NONCE_SIZE)
        return header + nonce + AESGCM(self._keys[header]).encrypt(nonce, value, header + msgspec.json.encode(label))

    def decrypt(self, encrypted: bytes, label: Label) -> bytes:
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        header, body = encrypted[:HEADER_SIZE], encrypted[HEADER_SIZE:]
        try:
            cipher = AESGCM(self._keys[header])
            return cipher.decrypt(body[:_NONCE_SIZE], body[_NONCE_SIZE:], header + msgspec.json.encode(label))
        except Locked as error:
            problem = str(error)
        except KeyError:
            problem = f"it was stored with a key that {VARIABLE} lacks. Add that key."
        except (InvalidTag, ValueError):
            problem = "it was altered in the database. Store it again."
        raise Locked(f"Cannot open {label}: {problem}")
