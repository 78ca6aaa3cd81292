import json

from django.db import connection, transaction
from django.db.models import F
from django.http import JsonResponse
from django.shortcuts import get_object_or_404
from django.views.decorators.http import require_GET, require_POST

import perdure

from .flows import fulfil
from .forms import OrderForm
from .models import Order, Product

workflows = perdure.SyncClient()


class OutOfStock(Exception):
    pass


@require_POST
def place_order(request):
    try:
        form = OrderForm(dict(json.loads(request.body)))
    except (ValueError, TypeError):
        return JsonResponse({"error": "The body must be a JSON object."}, status=400)
    if not form.is_valid():
        return JsonResponse(form.errors, status=422)
    try:
        order, created = _place(**form.cleaned_data)
    except OutOfStock:
        return JsonResponse({"error": "Out of stock."}, status=409)
    return JsonResponse(_shown(order), status=201 if created else 200)


@transaction.atomic
def _place(reference, sku, quantity, card):
    details = {"product": sku, "quantity": quantity, "total": sku.price * quantity, "card": card}
    order, created = Order.objects.get_or_create(reference=reference, defaults=details)
    if created:
        workflows.start(fulfil(order.pk), key=f"order-{reference}", connection=connection)
        # Last, since it locks the product's row. If it fails, the order and its run are rolled back together.
        if not Product.objects.filter(pk=sku.pk, stock__gte=quantity).update(stock=F("stock") - quantity):
            raise OutOfStock
    return order, created


@require_GET
def show_order(request, reference):
    return JsonResponse(_shown(get_object_or_404(Order, reference=reference)))


def _shown(order):
    return {"reference": order.reference, "status": order.status, "total": order.total, "charge_id": order.charge_id}
