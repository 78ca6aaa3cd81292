"""An order: charge the card, have a large one approved, ship it, and refund it if anything goes wrong."""

from dataclasses import dataclass

import perdure
from perdure import flow, step

APPROVAL_FROM = 100_00  # cents


@dataclass
class Receipt:
    id: str
    cents: int


@step(retries=3, timeout=30)
async def charge(order_id: str, cents: int) -> Receipt:
    # A payment provider makes one charge per key, so a retry or a crash cannot make a second.
    key = perdure.context().idempotency_key
    perdure.log.info("Charged %s", order_id, cents=cents)
    return Receipt(f"ch_{key[:8]}", cents)


@step(retries=10, timeout=30)
async def refund(receipt: Receipt) -> None:
    perdure.log.info("Refunded %s", receipt.id, cents=receipt.cents)


@step(retries=3)
async def ask_manager(order_id: str, link: str) -> None:
    perdure.log.info("Order %s needs approval: %s", order_id, link)


@step(retries=3)
async def book_courier(order_id: str, address: str) -> str:
    if not address.strip():
        raise perdure.StepError("The address is empty.", code="BAD_ADDRESS", retryable=False)
    return f"TRACK-{order_id}"


@flow
async def ship(order_id: str, address: str) -> str:
    return await book_courier(order_id, address)


async def is_approved(order_id: str, cents: int) -> bool:
    approval = perdure.approval(f"Ship order {order_id} for ${cents / 100:,.2f}?", timeout="48h")
    await ask_manager(order_id, approval.link)
    try:
        return bool(await approval)
    except TimeoutError:
        return False


class Rejected(Exception):
    """Nobody approved the order."""


# A second checkout of one order gives the run that is under way, and so cannot charge again beside it.
@flow(exclusive="order_id", overlap="skip", deadline="7d")
async def checkout(order_id: str, cents: int, address: str) -> str:
    try:
        async with perdure.saga() as saga:
            receipt = await charge(order_id, cents)
            saga.undo(refund, receipt)  # if the rest of the block raises, is cancelled or passes the deadline
            if cents >= APPROVAL_FROM and not await is_approved(order_id, cents):
                raise Rejected
            return f"shipped as {await ship(order_id, address)}"
    except Rejected:
        return "refunded"
