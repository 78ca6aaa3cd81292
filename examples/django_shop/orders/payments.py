from decimal import Decimal

import httpx
from django.conf import settings

http = httpx.Client(base_url=settings.PAYMENTS_URL, timeout=20)


class CardDeclined(Exception):
    pass


def charge(reference: str, amount: Decimal, card: str, idempotency_key: str) -> str:
    response = http.post(
        "/charges",
        json={"reference": reference, "cents": int(amount * 100), "card": card},
        headers={"Idempotency-Key": idempotency_key},
    )
    if response.status_code == 402:
        raise CardDeclined(response.json()["error"])
    return response.raise_for_status().json()["id"]
