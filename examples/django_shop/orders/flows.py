"""What happens to an order once it is placed. A step that a crash interrupts runs again, so each can be repeated."""

import logging

from django.db import transaction
from django.db.models import F

import perdure

from . import payments
from .models import Order, Product, Shipment

logger = logging.getLogger(__name__)


@perdure.step(retries=8)
def charge(order_id: int) -> str | None:
    """The charge's id, or None if the card is declined."""
    order = Order.objects.get(pk=order_id)
    try:
        return payments.charge(order.reference, order.total, order.card, perdure.context().idempotency_key)
    except payments.CardDeclined as error:
        logger.info("Order %s: %s", order.reference, error)
        return None


@perdure.step(retries=8)
def mark_paid(order_id: int, charge_id: str) -> None:
    Order.objects.filter(pk=order_id, status=Order.Status.PLACED).update(status=Order.Status.PAID, charge_id=charge_id)


@perdure.step(retries=8)
def ship(order_id: int) -> None:
    with transaction.atomic():
        if Order.objects.filter(pk=order_id, status=Order.Status.PAID).update(status=Order.Status.SHIPPED):
            Shipment.objects.create(order_id=order_id)


@perdure.step(retries=8)
def restock(order_id: int) -> None:
    order = Order.objects.get(pk=order_id)
    with transaction.atomic():
        if Order.objects.filter(pk=order_id, status=Order.Status.PLACED).update(status=Order.Status.DECLINED):
            Product.objects.filter(pk=order.product_id).update(stock=F("stock") + order.quantity)


@perdure.flow
async def fulfil(order_id: int) -> str:
    charge_id = await charge(order_id)
    if charge_id is None:
        await restock(order_id)
        return "declined"
    await mark_paid(order_id, charge_id)
    await ship(order_id)
    return "shipped"
