"""A short chaos run, with every kind of fault once."""

import pytest

from tests.chaos import checker, sabotage
from tests.chaos.faults import KINDS
from tests.chaos.forgeries import forgeries
from tests.chaos.guards import GUARDS
from tests.chaos.trial import trial
from tests.chaos.users import FLOWS


@pytest.mark.timeout(600)
async def test_every_promise_is_kept_under_every_kind_of_fault(tmp_path):
    verdict = await trial(tmp_path, seed=1, runs=100, faults=len(KINDS), rate=8, pause=0.4, at_once=4)

    assert not verdict.broken, str(verdict)
    assert sorted(verdict.faults) == sorted(KINDS)
    # The judge is not blind: it finds each of these, planted in the same evidence.
    planted = list(forgeries(verdict.evidence))
    assert [(number, promise) for number, (promise, forged) in enumerate(planted) if not list(promise(forged))] == []
    assert {promise for promise, _ in planted} == set(checker.PROMISES)


@pytest.mark.parametrize("name", GUARDS)
def test_each_guard_can_still_be_taken_out(name):
    guard = GUARDS[name]

    assert sabotage.source_without(guard) != (sabotage.PACKAGE / guard.file).read_text()
    assert guard.promise.replace(" ", "_") in [promise.__name__ for promise in checker.PROMISES]
    assert set(guard.flows.split()) <= set(FLOWS)
    assert set(guard.faults.split()) <= set(KINDS)


def test_a_guard_is_taken_out_of_a_copy_only(tmp_path):
    guard = GUARDS["fence"]
    sabotage.copy_without(guard, tmp_path)

    assert guard.text not in (tmp_path / "perdure" / guard.file).read_text()
    assert guard.text in (sabotage.PACKAGE / guard.file).read_text()
