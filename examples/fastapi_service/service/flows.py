"""What happens to an order once it is placed. A step that a crash interrupts runs again, so each can be repeated."""

import httpx
from sqlalchemy import update

import perdure

from .database import Session, engine
from .models import Order, Product
from .schemas import Charge, Decline, NewOrder
from .settings import settings

payments = httpx.AsyncClient(base_url=str(settings.payments_url), timeout=20)


@perdure.lifespan
async def resources():
    async with payments:
        yield
    await engine.dispose()


@perdure.step(retries=8)
async def charge(reference: str, card: str) -> Charge | Decline:
    async with Session() as session:
        order = await session.get_one(Order, reference)
    response = await payments.post(
        "/charges",
        json={"reference": reference, "cents": int(order.total * 100), "card": card},
        headers={"Idempotency-Key": perdure.context().idempotency_key},
    )
    if response.status_code == 402:
        return Decline.model_validate(response.json())
    return Charge.model_validate(response.raise_for_status().json())


@perdure.transaction(retries=8)
async def book(conn, reference: str, paid: Charge) -> None:
    """A second row would be a wrong balance, and a @transaction's writes happen exactly once."""
    await conn.execute("INSERT INTO ledger (reference, amount) VALUES ($1, $2)", reference, paid.amount)


@perdure.step(retries=8)
async def ship(reference: str, paid: Charge) -> None:
    async with Session.begin() as session:
        order = await session.get_one(Order, reference)
        order.status, order.charge_id = "shipped", paid.id


@perdure.step(retries=8)
async def restock(reference: str) -> None:
    async with Session.begin() as session:
        order = await session.get_one(Order, reference, with_for_update=True)
        if order.status == "placed":
            order.status = "declined"
            await session.execute(update(Product).filter_by(sku=order.sku).values(stock=Product.stock + order.quantity))


@perdure.flow
async def fulfil(order: NewOrder) -> str:
    outcome = await charge(order.reference, order.card)
    if isinstance(outcome, Decline):
        await restock(order.reference)
        return "declined"
    await book(order.reference, outcome)
    await ship(order.reference, outcome)
    return "shipped"
