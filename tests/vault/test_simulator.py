"""Connections in the test kit, which also lets a worker die at every moment of a wait for one."""

import perdure
from perdure import flow, step
from perdure.model import secrets
from perdure.testing import Simulator

TOKEN = "token-of-the-crm"


@step
async def backwards(connection: perdure.Connection) -> str:
    return (await connection.token())[::-1]


@step
async def length(text: str) -> int:
    return len(text)


@flow
async def twice() -> list[str]:
    connection = await perdure.connection("crm")
    first = await backwards(connection)
    await perdure.receive("go")
    return [first[::-1][:5], (await backwards(connection))[::-1][:5]]


@flow
async def knows_the_token(text: str) -> None:
    await backwards(perdure.Connection("crm"))
    await length(text)
    await perdure.receive("go")


async def test_a_run_gets_its_connection_and_asks_again_whenever_its_worker_dies():
    async def scenario(simulator):
        run = await simulator.start(twice())
        assert run.reason == 'Waiting for the connection "crm"'
        await simulator.connect("crm", "first token")
        await simulator.disconnect("crm")
        await run.signal("go")
        assert [(wait.kind, wait.key) for wait in run.waits] == [("connection", "backwards#2")]
        await simulator.connect("crm", "other token")
        return await run.result()

    with Simulator() as simulator:
        assert await simulator.crash_test(scenario) == ["first", "other"]


async def test_a_token_that_one_process_knows_and_the_next_does_not_is_no_divergence(monkeypatch):
    with Simulator() as simulator:
        await simulator.connect("crm", TOKEN)
        run = await simulator.start(knows_the_token(TOKEN))
        monkeypatch.setattr(secrets.current(), "known", secrets.Finder())
        await run.signal("go")

        assert run.status == "completed"


async def test_client_credentials_wait_for_nobody_and_give_the_token_that_the_test_chose():
    @flow
    async def signs_in() -> tuple[bool, str]:
        oauth = perdure.OAuth2(token_url="https://example.com/token", client_id="id", client_secret="KEY")
        request = perdure.connection("crm", oauth=oauth)
        return await request.missing(), await backwards(await request)

    with Simulator() as simulator:
        assert await simulator.run(signs_in()) == (False, "simulated-token-of-crm"[::-1])
        await simulator.connect("crm", TOKEN)
        assert await simulator.run(signs_in()) == (False, TOKEN[::-1])
