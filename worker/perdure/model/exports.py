"""A run's history as a file that replays with no database."""

from __future__ import annotations

from typing import Any

import msgspec

from perdure.model.entries import Entry, decode_entries
from perdure.model.errors import Damaged, InvalidInput
from perdure.model.files import decode_text

EXPORT_FORMAT = 1


class _Header(msgspec.Struct, kw_only=True):
    perdure_export: int


class Export(_Header, kw_only=True):
    """Bytes are stored values, in base64. They refer to secrets by name."""

    id: str
    flow: str
    version: int
    status: str
    workspace: str
    steps: list[Any]  # for people; a replay reads `log`
    tags: list[str]
    epoch: int
    step_budgets: int
    seed: bytes
    input: bytes
    state: bytes | None
    document: bytes | None  # a graph flow's
    uses: list[str]
    log: list[bytes]  # its entries, with large values in place of their pointers
    uncompared: list[str]  # the keys of steps whose input may have held something that was masked
    unmasked: list[str] = []  # stored secrets that were not looked for, since the key to them was missing

    @staticmethod
    def read(data: bytes, file: str) -> Export:
        """Raises InvalidInput."""
        text = decode_text(data, file)
        try:
            if (found := msgspec.json.decode(text, type=_Header).perdure_export) != EXPORT_FORMAT:
                raise InvalidInput(f"{file} is an export of format {found}. Upgrade Perdure to read it.")
            return msgspec.json.decode(text, type=Export)
        except (msgspec.DecodeError, RecursionError) as error:
            raise InvalidInput(f"{file} is not a whole file that `perdure export` wrote: {error}.") from None

    def entries(self) -> list[Entry]:
        """Raises Damaged."""
        if len(self.seed) != 16:
            raise Damaged("The run's seed is not 16 bytes long.")
        entries, uncompared = decode_entries(len(self.log), b"".join(self.log)), set(self.uncompared)
        for entry in entries:
            if entry.key in uncompared:
                entry.fingerprint = _AnyFingerprint()
        return entries


class _AnyFingerprint(bytes):
    __hash__ = bytes.__hash__

    def __eq__(self, other: object) -> bool:
        return True
