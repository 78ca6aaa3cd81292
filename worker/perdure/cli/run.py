"""`perdure run`: a daemon for one run and its children."""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from perdure.cli import database, graphs, options, worker
from perdure.cli.control import print_result
from perdure.cli.terminal import say
from perdure.model.errors import InvalidInput, NotFound, Refused, did_you_mean

if TYPE_CHECKING:
    import asyncio

    from perdure.client.client import Client
    from perdure.daemon.settings import Settings
    from perdure.model.flows import Manifest
    from perdure.model.runs import RunInfo

Choice = Callable[["Manifest", "Client"], Awaitable[tuple[str, int]]]

_INTERRUPTED = 130


@click.command
@click.argument("target", metavar="APP.py[:FLOW] | FLOW.yaml")
@options.with_app
@options.start_options
@worker.executing_options
@options.workspace
@options.as_json
def run(
    target: str,
    apps: tuple[str, ...],
    given: str | None,
    key: str | None,
    version: int | None,
    tags: tuple[str, ...],
    workspace: str,
    database_url: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Run one flow to its end, and print its result as JSON.

    With the same --key, a run that was interrupted goes on from its last step.
    """
    from perdure.daemon.lifetime import until_signalled
    from perdure.daemon.settings import Settings

    if not flags["slots"]:
        raise InvalidInput("A run needs at least one slot.")
    start = {"input": options.read_json(given, "--input"), "key": key, "tags": tags}
    choose: Choice
    if options.is_document(target):
        if version:
            raise InvalidInput("A document runs as it is written. For a published version, use `perdure start`.")
        choose = partial(_store_document, graphs.read_document(target), target)
    else:
        app, name = options.split_target(target)
        apps, choose = (app, *apps), partial(_choose, app, name, version)
    with database.named_or_embedded(database_url) as url:
        settings = Settings(database_url=url, apps=apps, deployed=False, **flags)
        finished = until_signalled(lambda stop: _run(settings, workspace, choose, start, stop))
    sys.exit(0 if finished else _INTERRUPTED)


async def _run(settings: Settings, workspace: str, choose: Choice, start: dict[str, Any], stop: asyncio.Event) -> bool:
    from perdure.cli.progress import Progress
    from perdure.client.client import Client
    from perdure.daemon.lifetime import first_of, started

    progress = Progress()
    async with started(settings, stop) as daemon, Client(settings.database_url, workspace=workspace) as client:
        flow, version = await choose(daemon.manifest, client)
        run = await client.start(flow, version=version, **start)
        info = await run.info(steps=False)
        served = _versions(daemon.manifest, flow)
        if served and not info.status.finished and info.version not in served:
            raise Refused(f"Run {run.id} has this key and is on version {info.version}, which the app no longer has.")
        _introduce(info)
        await daemon.serve(first_of(stop.wait(), progress.follow(run)), only=run.id)
        info = await (await run.latest()).info(steps=False)
        if info.status == "paused":
            raise Refused(f"Run {info.id} is paused: {info.reason}")
        if not info.status.finished:
            again = "run the same command again" if info.key else " ".join(["perdure dev", *settings.apps])
            say(f"Interrupted. Run {run.id} is kept. To go on from its last step: {again}")
            return False
        await print_result(run)
        return True


def _introduce(run: RunInfo) -> None:
    """A key may have found an older run, which would otherwise look like a new one that is instant, or that hangs."""
    say(f"Run {run.id}")
    if run.key and run.status.finished and not run.continued_as:
        say("The run with this key has ended. For a new run, give another --key.")
    elif run.key and run.claims and not run.claims[-1].ended:
        say(f"Worker {run.claims[-1].worker} holds it. If that one has died, it goes on when the lease runs out.")


async def _store_document(text: str, file: str, _manifest: Manifest, client: Client) -> tuple[str, int]:
    """Trying a document out gives it no live events."""
    return await client.publish(text, file=file, activate=False)


async def _choose(app: str, name: str, version: int | None, manifest: Manifest, _client: Client) -> tuple[str, int]:
    """`name` is a flow's, or that of the variable which holds one."""
    names = sorted({spec.name for spec in manifest.flows})
    if not names:
        raise InvalidInput(f"{app} defines no flow. Put @perdure.flow on an async function.")
    if not name and len(names) > 1:
        raise InvalidInput(f"{app} has the flows {', '.join(names)}. Name one, as in {app}:{names[0]}")
    name = name or names[0]
    if name not in names:
        if f"{app}:{name}" not in manifest.variables:
            raise NotFound(f'{app} has no flow "{name}".{did_you_mean(name, names) or f" It has {_list(names)}."}')
        name, own = manifest.variables[f"{app}:{name}"]
        version = version or own
    versions = _versions(manifest, name)
    if version not in (None, *versions):
        raise NotFound(f"Flow {name} has no version {version} in {app}; it has {_list(versions)}.")
    return name, version or versions[-1]


def _list(items: list[Any]) -> str:
    return ", ".join(map(str, items))


def _versions(manifest: Manifest, flow: str) -> list[int]:
    return sorted(spec.version for spec in manifest.flows if spec.name == flow)
