"""Which writes are too heavy to share a commit with other runs'."""

from types import SimpleNamespace

import pytest

from perdure.daemon.write_buffer import WriteBuffer
from perdure.model.claims import Continued
from perdure.model.effects import NewRun
from perdure.model.inbox import EventsTaken
from perdure.model.limits import SMALL_WRITE


@pytest.mark.parametrize(
    ("kinds", "taken", "match", "alone"),
    [(0, 0, 0, False), (20, 10, 50, False), (5000, 0, 0, True), (1, 50_000, 0, True), (1, 1, 300_000, True)],
)
def test_a_chain_with_much_to_hand_on_commits_alone(kinds, taken, match, alone):
    events = [EventsTaken("paid", {"n": n, "note": "x" * match}, list(range(taken))) for n in range(kinds)]
    buffer = WriteBuffer(SimpleNamespace(commits=0, entries=0, epoch=1))
    buffer.end(Continued(NewRun(id="next", flow="loop", version=1, input=b"\x80"), events))
    assert (buffer.next_write(0, 1).weight > SMALL_WRITE) == alone
