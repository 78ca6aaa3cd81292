"""No database and no worker: the `simulator` fixture comes with Perdure."""

import pytest
from app import Receipt, book_courier, charge, checkout, refund

import perdure

SMALL = checkout("A-17", 25_00, "1 Main St")
LARGE = checkout("A-18", 900_00, "1 Main St")


@pytest.fixture
def ledger(simulator):
    """Stands in for the payment provider: one movement of money per idempotency key."""
    movements = {}

    def fake_charge(order_id, cents):
        movements[perdure.context().idempotency_key] = cents
        return Receipt("ch_1", cents)

    def fake_refund(receipt):
        movements[perdure.context().idempotency_key] = -receipt.cents

    simulator.replace(charge, fake_charge)
    simulator.replace(refund, fake_refund)
    return movements


def test_a_small_order_ships_at_once(simulator):
    assert simulator.run(SMALL) == "shipped as TRACK-A-17"


def test_a_large_order_ships_once_it_is_approved(simulator, ledger):
    run = simulator.start(LARGE)
    assert [wait.title for wait in run.waits] == ["Ship order A-18 for $900.00?"]

    run.approve(by="dana")

    assert run.result() == "shipped as TRACK-A-18"
    assert list(ledger.values()) == [900_00]


def test_a_rejected_order_is_refunded(simulator, ledger):
    run = simulator.start(LARGE)
    run.reject(comment="Looks like fraud")

    assert run.result() == "refunded"
    assert list(ledger.values()) == [900_00, -900_00]


def test_a_cancelled_order_is_refunded(simulator, ledger):
    run = simulator.start(LARGE)
    run.cancel("The customer changed their mind")

    assert run.status == "cancelled"
    assert list(ledger.values()) == [900_00, -900_00]


def test_an_order_that_is_sent_twice_is_charged_once(simulator, ledger):
    assert simulator.start(LARGE).id == simulator.start(LARGE).id
    assert list(ledger.values()) == [900_00]


def test_an_order_that_nobody_approves_is_refunded_after_two_days(simulator):
    run = simulator.start(LARGE)

    simulator.advance("47h")
    assert run.status == "waiting"
    simulator.advance("1h")

    assert run.status == "completed"
    assert run.steps[-1].name == "refund"


def test_an_order_that_cannot_be_shipped_is_refunded_and_fails(simulator, ledger):
    with pytest.raises(perdure.RunFailed) as failure:
        simulator.run(checkout("A-19", 25_00, address=""))

    assert failure.value.error.code == "BAD_ADDRESS"
    assert list(ledger.values()) == [25_00, -25_00]


def test_no_crash_charges_or_refunds_twice(simulator, ledger):
    def courier_is_down(order_id, address):
        raise ConnectionError("The courier does not answer.")

    def scenario(simulator):
        run = simulator.start(LARGE)
        run.approve()
        with pytest.raises(perdure.RunFailed):
            run.result()

    simulator.replace(book_courier, courier_is_down)
    simulator.crash_test(scenario, effects=ledger)

    assert list(ledger.values()) == [900_00, -900_00]
