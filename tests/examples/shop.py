"""What the Django and FastAPI examples are put through: orders over HTTP, while things around them fail."""

import asyncio
import os
import shlex
import socket
import subprocess
import sys
import threading
from collections import Counter
from contextlib import ExitStack, closing, suppress
from decimal import Decimal

import httpx

from examples.payment_provider import Handler, Provider
from tests.support.cluster import ROOT, Worker
from tests.support.replication import Node
from tests.support.waiting import PATIENCE, until

PRICE, STOCK = Decimal("4.35"), 1000
SLOTS = 4

# A seventh are out of stock, and so rolled back after their runs were started. A tenth have a card that is declined.
ORDERS = [
    {
        "reference": f"A-{n}",
        "sku": "teapot" if n % 7 == 3 else "tea",
        "quantity": n % 5 + 1,
        "card": "declined" if n % 10 == 4 else "visa",
    }
    for n in range(70)
]
ACCEPTED = [order for order in ORDERS if order["sku"] == "tea"]
PAID = {order["reference"]: order["quantity"] for order in ACCEPTED if order["card"] == "visa"}


class Payments(Provider):
    """It can hold its answers back, so that a fault finds cards charged and their steps unfinished."""

    def __init__(self):
        super().__init__(0)
        self.RequestHandlerClass = type("Quiet", (Handler,), {"log_message": lambda *_: None})
        self.requests, self.held, self._answering = Counter(), [], threading.Event()
        self._answering.set()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def charge(self, key, request):
        answer = super().charge(key, request)
        self.requests[request["reference"]] += 1
        if not self._answering.is_set():
            self.held.append(request["reference"])
            self._answering.wait()
        return answer

    def hold(self):
        self.held = []
        self._answering.clear()

    def answer(self):
        self._answering.set()

    def handle_error(self, request, address):
        if not isinstance(sys.exception(), ConnectionError):  # a killed worker's
            super().handle_error(request, address)

    def close(self):
        self.answer()
        self.shutdown()
        self.server_close()


class Shop(ExitStack):
    """An example's web server, its Postgres and its payment provider."""

    def __init__(self, example, folder, make_cluster):
        super().__init__()
        self.folder = ROOT / "examples" / example
        self.postgres = self.enter_context(closing(Node(folder / "postgres"))).start()
        self.payments = self.enter_context(closing(Payments()))
        self.cluster = make_cluster(self.postgres.create_database())
        self.settings = {
            "PERDURE_DATABASE_URL": self.cluster.url,
            "DATABASE_URL": self.cluster.url,
            "PAYMENTS_URL": f"http://127.0.0.1:{self.payments.server_port}",
            "PERDURE_SLOTS": str(SLOTS),
            "PERDURE_LEASE": "5s",
        }

    def follow_readme(self, section):
        """Runs the section's first block of commands, but for those that prepare the machine."""
        text = (self.folder / "README.md").read_text().partition(f"## {section}")[2]
        for line in text.split("```")[1].splitlines()[1:]:
            program, *arguments = shlex.split(line)
            if program not in ("pip", "export", "createdb"):
                command = [sys.executable, *(["-m", "perdure"] if program == "perdure" else []), *arguments]
                subprocess.run(command, cwd=self.folder, env=os.environ | self.settings, check=True)

    def launch(self, *command, **options):
        log = self.cluster.folder / f"process-{len(self.cluster.workers)}.log"
        process = Worker([sys.executable, "-m", *command], os.environ | self.settings, log, cwd=self.folder, **options)
        self.cluster.workers.append(process)
        return process

    def serve(self, app):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.launch("uvicorn", app, f"--fd={listener.fileno()}", "--no-access-log", pass_fds=[listener.fileno()])
            self._address = f"http://127.0.0.1:{listener.getsockname()[1]}"

    async def worker(self, app):
        """Starts one, and returns a function that kills it and starts another."""
        worker = await self.launch("perdure", "worker", app).ready()

        async def kill():
            worker.kill()
            await self.launch("perdure", "worker", app).ready()

        return kill

    async def take_orders(self, kill_worker):
        """Places them all, through both faults, and checks what the buyers, the provider and Perdure have seen."""
        async with httpx.AsyncClient(base_url=self._address, timeout=PATIENCE) as self._http:
            await self._place(ORDERS[:8])
            interrupted = await self._catch_charging(ORDERS[8:16])
            await asyncio.gather(kill_worker(), self._place(ORDERS[16:24]))
            self.payments.answer()

            await self._place(ORDERS[24:28])
            await self._catch_charging(ORDERS[28:36])
            placing = asyncio.create_task(self._place(ORDERS[36:]))
            await until(lambda: self._show(ORDERS[40]["reference"]), "more orders to arrive")
            await asyncio.to_thread(self.postgres.crash)
            self.payments.answer()
            await asyncio.to_thread(self.postgres.start)
            await placing

            unfinished = "SELECT count(*) = 0 FROM perdure.runs WHERE status IN ('pending', 'running', 'waiting')"
            await until(lambda: self.cluster.sql(unfinished), "every run to end", 2 * PATIENCE)
            await self._place(ORDERS[:10])  # a buyer who repeats a request gets no second order
            await self._check()
        assert all(self.payments.requests[reference] > 1 for reference in interrupted)

    async def _catch_charging(self, orders):
        self.payments.hold()
        await self._place(orders)
        await until(lambda: len(self.payments.held) >= SLOTS, "every slot to be in a charge")
        return list(self.payments.held)

    async def _place(self, orders):
        async def buy():
            for order in waiting:
                status = await until(lambda order=order: self._post(order), f"an answer to {order}")
                assert status in ((200, 201) if order in ACCEPTED else (409,))

        waiting = iter(orders)
        await asyncio.gather(*(buy() for _ in range(4)))

    async def _post(self, order):
        """Nothing after a server's error, upon which a buyer tries again."""
        with suppress(httpx.TransportError):
            status = (await self._http.post("/orders", json=order)).status_code
            return status if status < 500 else None

    async def _show(self, reference):
        response = await self._http.get(f"/orders/{reference}")
        return None if response.status_code == 404 else response.raise_for_status().json()

    async def _check(self):
        runs = await self.cluster.client.runs(limit=1000)
        assert Counter((run.key, run.status) for run in runs) == {
            (f"order-{order['reference']}", "completed"): 1 for order in ACCEPTED
        }
        charges = {charge["reference"]: charge for charge in self.payments.charges.values()}
        assert len(charges) == len(self.payments.charges), "a card was charged twice"
        assert {name: charge["cents"] for name, charge in charges.items()} == {
            name: PRICE * quantity * 100 for name, quantity in PAID.items()
        }
        for order in ORDERS:
            name = order["reference"]
            expected = {"reference": name, "total": str(PRICE * order["quantity"])}
            if name in PAID:
                expected |= {"status": "shipped", "charge_id": charges[name]["id"]}
            else:
                expected |= {"status": "declined", "charge_id": ""}
            assert await self._show(name) == (expected if order in ACCEPTED else None)

    async def rows(self, statement):
        async with self.cluster.connection() as connection:
            return sorted(map(tuple, await connection.fetch(statement)))
