"""Bytes that releases have stored. They must open for good, so never edit one: add a format beside it."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

import pytest

from perdure.model import codec, failures
from perdure.model.entries import Entry, Kind, Phase, decode_entries, from_reusable
from perdure.model.errors import Damaged, ErrorInfo
from perdure.model.fingerprint import CanonicalEncoder, fingerprint
from perdure.model.pointers import Pointer
from perdure.model.secrets import Secret
from perdure.store import logfile
from tests.model.strategies import exactly


@dataclass
class Order:
    id: int
    note: str = ""


@pytest.fixture
def values(set_secret):
    set_secret("a b c d")
    return [
        ({"b": [None, True, -1, 1.5], "a": b"x"}, "0182a16294c0c3ffcb3ff8000000000000a161c40178"),
        ((1,), "01d5019101"),
        ({2, 1}, "01c70302920102"),
        (frozenset({1}), "01d5039101"),
        ({1: 2}, "01d60491920102"),
        (2**70, "01c71506b43078343030303030303030303030303030303030"),
        (Decimal("1.10"), "01c70507a4312e3130"),
        (UUID(int=1), "01c71208c41000000000000000000000000000000001"),
        (
            datetime(2026, 11, 1, 1, 30, fold=1, tzinfo=ZoneInfo("America/New_York")),
            "01c72d0993b9323032362d31312d30315430313a33303a30302d30353a3030b0416d65726963612f4e65775f596f726b01",
        ),
        (date(2026, 1, 2), "01c70b0aaa323032362d30312d3032"),
        (time(3, 4, tzinfo=UTC), "01c7120b93ae30333a30343a30302b30303a3030c000"),
        (timedelta(1, 2, 3), "01d60c93010203"),
        (Path("a/b"), "01d60da3612f62"),
        ("\ud800", "01c7050ec403eda080"),
        (Secret("API_KEY"), "01d70fa74150495f4b4559"),
        ("k=a+b+c+d", "01c7131093a26b3d92a74150495f4b4559a4666f726da0"),
        (b"a b c d", "01d81193a092a74150495f4b4559a3726177a0"),
    ]


ORDER = bytes.fromhex("01c7120592a54f7264657282a2696401a46e6f7465a0")
FAILURE = bytes.fromhex(
    "0188a4636f6465a84b65794572726f72a76d657373616765a3276127af70726f76696465725f737461747573c0a9726574727961626c65c3"
    "a664657461696cc0a473746570a6636861726765a974726163656261636bc0a9657863657074696f6e84a66d6f64756c65a86275696c7469"
    "6e73a46e616d65a84b65794572726f72a461726773c7030191a161aa6174747269627574657380"
)
POINTER = bytes.fromhex("0394a8706f737467726573b172756e2f312d612e76616c75652e7a737409c40468617368")
LOG_FILE = bytes.fromhex(
    "502a4d180c00000070657264757265010000000228b52ffd24518902009f01a66368617267650101cd03e800c400c400c400000100a090c0"
    "9f03ad656163682f332f7368697023320402cd03e814c4026670c402696ec4036f75740403cd07d0a372656691a74150495f4b455907b127"
    "de7b"
)


def test_values_are_written_and_read_as_they_always_were(values):
    for value, stored in values:
        assert codec.encode(value).hex() == stored
        assert exactly(codec.decode(bytes.fromhex(stored), reveal=True)) == exactly(value)
    assert codec.encode(Order(1)) == ORDER
    assert (codec.decode(ORDER), codec.decode(ORDER).class_name) == ({"id": 1, "note": ""}, "Order")
    assert codec.decode(b'\x02{"id": 3544790567247868102}') == {"id": 3544790567247868102}


def test_a_fingerprint_is_what_it_always_was(values):
    """Were it to change, every unfinished run would diverge on an upgrade."""
    everything = [*(value for value, _ in values), Order(1)]
    assert fingerprint(CanonicalEncoder().encode(everything)).hex() == "01ed561389ff2059a5bf8ff3"


def test_a_stored_failure_and_a_pointer_open():
    assert failures.decode_error(FAILURE) == ErrorInfo("KeyError", "'a'", retryable=True, step="charge")
    assert repr(failures.rebuild(FAILURE)) == "KeyError('a')"
    assert Pointer.decode(POINTER) == Pointer(store="postgres", name="run/1-a.value.zst", size=9, sha256=b"hash")


def test_a_log_file_opens():
    assert decode_entries(2, logfile.unpack(LOG_FILE, 2, "The log")) == [
        Entry(kind=Kind.STEP, key="charge", phase=Phase.STARTED, epoch=1, at=1000),
        Entry(
            kind=Kind.CHILD, key="each/3/ship#2", phase=Phase.COMPLETED, epoch=2, at=1000, duration=20,
            fingerprint=b"fp", input=b"in", value=b"out", seen=4, attempt=3, until=2000, ref="ref",
            secrets=("API_KEY",), rows=7,
        ),
    ]  # fmt: skip


def test_kinds_and_phases_keep_their_numbers():
    assert [Kind(n).name for n in range(1, 7)] == ["STEP", "WAIT", "CHILD", "CLOCK", "LINE", "MARK"]
    assert [Phase(n).name for n in range(1, 4)] == ["STARTED", "RETRYING", "WAITING"]
    assert [Phase(n).name for n in range(4, 8)] == ["COMPLETED", "FAILED", "CANCELLED", "SKIPPED"]


def test_an_entry_with_fewer_fields_and_an_offer_open():
    (entry,) = decode_entries(1, b"\x95\x06\xac:offer/1/2/a\x04\x00\x09")
    assert from_reusable(entry) == Entry(Kind.STEP, "2/a", Phase.COMPLETED, epoch=0, at=9)


def test_a_cut_or_altered_log_file_never_opens_as_another_log():
    entries = logfile.unpack(LOG_FILE, 2, "The log")
    for place in range(len(LOG_FILE)):
        with pytest.raises(Damaged):
            logfile.unpack(LOG_FILE[:place], 2, "The log")
        with pytest.raises(Damaged):
            logfile.unpack(LOG_FILE[:place] + bytes([LOG_FILE[place] ^ 2]) + LOG_FILE[place + 1 :], 2, "The log")
    for count in (1, 3):
        with pytest.raises(Damaged):
            decode_entries(count, entries)
