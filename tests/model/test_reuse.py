"""Which entries seed a replay, for orders of events that real workers give only by chance."""

import pytest

from perdure.model.entries import Entry, Kind, Phase, from_reusable, name_of
from perdure.model.errors import Refused
from perdure.model.replay.reuse import reusable

PHASES = {"ok": Phase.COMPLETED, "failed": Phase.FAILED, "cancelled": Phase.CANCELLED}


def log(*outcomes):
    """From "KEY PHASE N", in the order of outcomes. The flow asked for it once it had been given N of them."""
    return [
        Entry(Kind.WAIT if name_of(key) in ("timer", "sleep") else Kind.STEP, key, PHASES[phase], 1, 0, seen=int(seen))
        for key, phase, seen in map(str.split, outcomes)
    ]


def seed(entries, failed=None, step=None, renames=None, known=None):
    return reusable(entries, failed_key=failed, from_step=step, renames=renames or {}, known_steps=known)


def kept_and_offered(entries):
    return [e.key for e in entries if e.ordered], [reusable.key for reusable in map(from_reusable, entries) if reusable]


def test_work_that_ended_after_the_failure_without_depending_on_it_is_offered():
    old = log("a ok 0", "1/b failed 1", "2/c ok 1", "3/d cancelled 1", "refund ok 4")
    assert kept_and_offered(seed(old, failed="1/b")) == (["a"], ["2/c"])


def test_a_failure_that_the_flow_dealt_with_stays():
    old = log("primary failed 0", "fallback ok 1", "send failed 2")
    assert kept_and_offered(seed(old, failed="send")) == (["primary", "fallback"], [])


def test_a_failure_that_an_item_caught_stays():
    old = log("each/0/a failed 0", "each/1/a ok 1", "each/2/a failed 2")
    assert kept_and_offered(seed(old, failed="each/2/a")) == (["each/0/a", "each/1/a"], [])


def test_a_failure_that_another_one_overtook_is_tried_again_too():
    """An `each` lets its other items finish before it raises, and meanwhile the other branch fails."""
    old = log("1/each/0/a failed 0", "2/b ok 0", "2/c failed 2", "1/each/1/a ok 0")
    assert kept_and_offered(seed(old, failed="2/c")) == ([], ["2/b", "1/each/1/a"])


def test_a_step_that_an_asyncio_timeout_cancelled_gets_a_new_timer():
    old = log("a ok 0", "timer ok 1", "slow cancelled 1")
    assert kept_and_offered(seed(old)) == (["a"], [])


def test_a_race_stays_won_when_the_flow_itself_failed_later():
    old = log("1/a ok 0", "2/sleep cancelled 0", "b ok 2")
    assert kept_and_offered(seed(old)) == (["1/a", "2/sleep", "b"], [])


def test_offers_that_a_replay_never_came_to_are_handed_on_unless_the_cut_moves_back():
    replay = seed(log("a ok 0", "1/b failed 1", "2/c ok 1"), failed="1/b") + log("1/b failed 1")
    assert kept_and_offered(seed(replay, failed="1/b")) == (["a"], ["2/c"])
    assert kept_and_offered(seed(replay, step="a")) == ([], [])


def test_two_steps_mapped_to_one_name_are_counted_anew():
    old = log("mail ok 0", "text ok 1", "mail#2 ok 2", "end failed 3")
    new = seed(old, failed="end", renames={"mail": "notify", "text": "notify"}, known={"notify"})
    assert kept_and_offered(new) == (["notify", "notify#2", "notify#3"], [])


def test_an_offered_step_that_the_new_version_lacks_is_refused_too():
    with pytest.raises(Refused, match='no step "c"'):
        seed(log("1/b failed 0", "2/c ok 0"), failed="1/b", known={"b"})
