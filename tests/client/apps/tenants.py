"""Steps that use clients which name no workspace."""

from concurrent.futures import ThreadPoolExecutor

import perdure
from perdure import flow, step

blocking, client, fixed = perdure.SyncClient(), perdure.Client(), perdure.Client(workspace="audit")


@step
async def in_a_coroutine() -> list[str]:
    async with perdure.Client() as own:
        return [(await each.configure()).name for each in (own, client, fixed)]


@step
def in_a_thread() -> list[str]:
    with ThreadPoolExecutor(1) as threads:
        run = blocking.start(noted())
        return [threads.submit(run.result, 60).result(), threads.submit(blocking.configure).result().name]


@flow
async def noted() -> str:
    return perdure.context().workspace


@flow
async def workspaces() -> list[str]:
    return [*await in_a_coroutine(), *await in_a_thread()]
