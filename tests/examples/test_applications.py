"""The Django and FastAPI examples take 70 orders through a kill -9 of the worker and a crash of Postgres."""

import asyncio
from urllib.parse import urlsplit

import pytest

from tests.examples.shop import PAID, PRICE, STOCK, Shop
from tests.support.systemd import private_systemd
from tests.support.waiting import until

pytestmark = pytest.mark.timeout(400)

STOCK_LEFT = [("tea", STOCK - sum(PAID.values())), ("teapot", 0)]
UNIT = "perdure@9464"


async def under_systemd(shop):
    systemd = shop.enter_context(private_systemd())
    systemd.let_reach(shop.postgres.port)
    systemd.let_reach(shop.payments.server_port)
    systemd.install("examples/django_shop", PERDURE_APPS="orders.flows", **shop.settings)
    systemd.shell(f"systemctl enable --now {UNIT}")

    async def kill():
        await asyncio.to_thread(systemd.shell, f"kill -9 {systemd.show(UNIT, 'MainPID')}")
        await until(lambda: (systemd.show(UNIT, "NRestarts"), systemd.show(UNIT, "SubState")) == ("1", "running"))

    return kill


@pytest.mark.parametrize("supervisor", ["none", "systemd"])
async def test_the_django_shop_ships_every_order_once(tmp_path, make_cluster, supervisor):
    with Shop("django_shop", tmp_path, make_cluster) as shop:
        shop.settings["DJANGO_SETTINGS_MODULE"] = "config.settings"
        kill = await (under_systemd(shop) if supervisor == "systemd" else shop.worker("orders.flows"))
        shop.follow_readme("Run it")
        shop.serve("config.asgi:application")
        await shop.take_orders(kill)

        shipped = await shop.rows("SELECT reference FROM orders_shipment JOIN orders_order o ON o.id = order_id")
        assert shipped == sorted((reference,) for reference in PAID)
        assert await shop.rows("SELECT sku, stock FROM orders_product") == STOCK_LEFT


async def test_the_django_shops_own_tests_pass(tmp_path, make_cluster, capfd):
    with Shop("django_shop", tmp_path, make_cluster) as shop:
        name = urlsplit(shop.cluster.url).username
        shop.postgres.sql(f"CREATE DATABASE test_{name} OWNER {name}")
        shop.settings["PERDURE_DATABASE_URL"] = shop.cluster.url.removesuffix(name) + f"test_{name}"
        shop.follow_readme("Test it")
    assert "Ran 2 tests" in capfd.readouterr().err


async def test_the_fastapi_service_books_every_order_once(tmp_path, make_cluster):
    with Shop("fastapi_service", tmp_path, make_cluster) as shop:
        url = shop.cluster.url.replace("postgresql://", "postgresql+asyncpg://")
        shop.settings |= {"DATABASE_URL": url, "PERDURE_DATABASE_URL": url}
        shop.follow_readme("Run it")
        shop.serve("service.main:app")
        await shop.take_orders(await shop.worker("service.flows"))

        booked = await shop.rows("SELECT reference, amount FROM ledger")
        assert booked == sorted((reference, PRICE * quantity) for reference, quantity in PAID.items())
        assert await shop.rows("SELECT sku, stock FROM products") == STOCK_LEFT
