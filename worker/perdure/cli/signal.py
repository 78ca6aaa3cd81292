"""The commands that give a waiting run what it waits for."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from perdure.cli import options
from perdure.cli.options import client_command, option, read_json
from perdure.cli.terminal import print_json, report
from perdure.model.errors import InvalidInput, PerdureError, StepError

if TYPE_CHECKING:
    from perdure.client.client import Client

_payload = click.argument("payload", metavar="[JSON|@FILE]", required=False)
_question = options.together(
    click.argument("target", metavar="RUN|LINK"),
    option("--step", metavar="KEY", help="The one meant, if the run has several open."),
)
_decision = options.together(option("--by", help="Who decided."), option("--comment"))


def _read_payload(given: str | None) -> Any:
    try:
        return read_json(given, "The payload")
    except InvalidInput as error:
        if given and given[0].isalpha():
            raise InvalidInput(f"{error} Text needs JSON's quotes inside the shell's, as in '\"yes\"'.") from None
        raise


@client_command
@options.run_id
@click.argument("name")
@_payload
@option("--key", help="A repeat with the same name and key is dropped.")
@options.as_json
async def signal(client: Client, run_id: str, name: str, payload: str | None, key: str | None, as_json: bool) -> None:
    """Send a signal to a run. It is kept until the flow takes it."""
    run = await client.find(run_id)
    await run.signal(name, _read_payload(payload), key=key)
    report(as_json, {"id": run.id, "signal": name}, f"Sent {name} to run {run.id}.")


@client_command
@options.run_id
@click.argument("name")
@_payload
@option("--key", help="The same name and key ask only once, and give the same answer.")
@option("--timeout", default="30s", show_default=True, metavar="DURATION", help="How long to wait for the answer.")
@options.as_json
async def ask(
    client: Client, run_id: str, name: str, payload: str | None, key: str | None, timeout: str, as_json: bool
) -> None:
    """Send a signal to a run, and print its answer as JSON."""
    from perdure.client.run import ask
    from perdure.model import codec, failures
    from perdure.model.answers import not_answered_yet

    run = await client.find(run_id)
    reply = await ask(run, name, _read_payload(payload), key, timeout)
    if reply.status == "open":
        raise PerdureError(str(not_answered_yet(f"Run {run.id}", name, reply.key)))
    if reply.status == "failed":
        error = failures.decode_error(reply.data)
        raise StepError(f'Run {run.id} answered "{name}" with {error.code}: {error.message}', code=error.code)
    print_json(codec.decode(reply.data))


@client_command
@click.argument("name")
@_payload
@options.as_json
async def emit(client: Client, name: str, payload: str | None, as_json: bool) -> None:
    """Emit an event to the workspace."""
    await client.emit(name, _read_payload(payload))
    report(as_json, {"event": name}, f"Emitted {name}.")


async def _decide(client: Client, approved: bool, target: str, step: str | None, as_json: bool, **who: Any) -> None:
    from perdure.model.inbox import Decision

    if "/" in target:
        await client.answer(target, Decision(approved, **who))
    else:
        run = await client.find(target)
        await (run.approve if approved else run.reject)(step=step, **who)
    report(as_json, {"approved": approved}, "Approved." if approved else "Rejected.")


@client_command
@_question
@_decision
@options.as_json
async def approve(client: Client, **arguments: Any) -> None:
    """Approve what a run asks."""
    await _decide(client, True, **arguments)


@client_command
@_question
@_decision
@options.as_json
async def reject(client: Client, **arguments: Any) -> None:
    """Reject what a run asks."""
    await _decide(client, False, **arguments)


@client_command
@_question
@click.argument("answer", metavar="JSON|@FILE")
@options.as_json
async def submit(client: Client, target: str, step: str | None, answer: str, as_json: bool) -> None:
    """Fill in a run's form."""
    value = read_json(answer, "The answer")
    if "/" in target:
        await client.answer(target, value)
    else:
        await (await client.find(target)).submit(value, step=step)
    report(as_json, {"submitted": True}, "Submitted.")
