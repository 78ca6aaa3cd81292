from django.db import connection
from django.test import TestCase


class PlacingAnOrder(TestCase):
    fixtures = ("products",)

    def order(self, sku):
        body = {"reference": "A-17", "sku": sku, "quantity": 2, "card": "visa"}
        return self.client.post("/orders", body, content_type="application/json").status_code

    def started(self):
        """Read on the test's own connection, since its transaction is never committed."""
        with connection.cursor() as cursor:
            cursor.execute("SELECT key FROM perdure.runs")
            return [key for (key,) in cursor.fetchall()]

    def test_a_repeated_request_starts_one_run(self):
        self.assertEqual((self.order("tea"), self.order("tea")), (201, 200))
        self.assertEqual(self.started(), ["order-A-17"])

    def test_what_is_out_of_stock_starts_none(self):
        self.assertEqual(self.order("teapot"), 409)
        self.assertEqual(self.started(), [])
