"""POST /hooks/{workspace}/{flow}: a run is committed before the sender is answered."""

from __future__ import annotations

import asyncio
from typing import Any, cast

from aiohttp import web

from perdure.actions.http_client.pages import at_path
from perdure.client.client import Client
from perdure.model.errors import NotFound, PerdureError, RunCancelled, RunFailed, TooLarge
from perdure.model.jsonio import to_text
from perdure.model.trigger_runs import Payload
from perdure.model.triggers import Webhook, parse_trigger
from perdure.model.units import Duration
from perdure.triggers import challenges, signatures
from perdure.triggers.bodies import MAX_BODY, gathered, read_body
from perdure.triggers.deliveries import Deliveries, Target
from perdure.triggers.payloads import use_secrets_of
from perdure.triggers.serving import STATUSES, Incomplete, Unauthorized, json_response, receive_body

_CREDENTIALS = ("authorization", "proxy-authorization", "cookie")
_QUICK = 16 * 1024  # a smaller body is parsed on the loop, which is faster than handing it to a thread
# Where these senders put an event's id, which stays the same when they send it again.
_ID_FIELDS = {"stripe": "id", "slack": "event_id"}


class Webhooks:
    def __init__(self, deliveries: Deliveries) -> None:
        self._deliveries = deliveries
        self._clients: dict[str, Client] = {}  # by workspace, for webhooks that wait
        self._waits: set[asyncio.Task[Any]] = set()
        self._stopping = False

    def add_to(self, app: web.Application) -> None:
        """The server must not decompress bodies: a signature is of the bytes that were sent."""
        app.router.add_post("/hooks/{workspace}/{flow}", self._receive)
        app.router.add_get("/hooks/{workspace}/{flow}", self._receive, allow_head=False)
        app.on_shutdown.append(self._stop_waiting)
        app.on_cleanup.append(self._close)

    async def _receive(self, request: web.Request) -> web.Response:
        workspace, flow = request.match_info["workspace"], request.match_info["flow"]
        target = None
        try:
            if (workspace + flow).isprintable():
                target = await self._deliveries.webhook(workspace, flow)
            if target is None:
                raise NotFound(f"There is no webhook for flow {flow!a} in workspace {workspace!a}.")
            return await self._deliver(request, target, cast(Webhook, parse_trigger(target.spec)))
        except PerdureError as error:
            if target:
                await self._deliveries.failed(
                    target, error, counts=not isinstance(error, Unauthorized | Incomplete | TooLarge)
                )
            return _refusal(error)

    async def _deliver(self, request: web.Request, target: Target, hook: Webhook) -> web.Response:
        if hook.secret or hook.challenge_secret:
            await use_secrets_of(self._deliveries.database, target.workspace)
        if (answer := challenges.answer_unsigned(request, hook)) is not None:
            return answer
        if request.method != "POST":
            raise web.HTTPMethodNotAllowed(request.method, ["POST"])
        if hook.auth == "token":
            signatures.check_token(request, hook)
        raw = await receive_body(request, MAX_BODY)
        signed_id = signatures.check_signature(request, hook, raw)
        labels = request.headers.get("Content-Type", ""), request.headers.get("Content-Encoding", "")
        quick = len(raw) < _QUICK and not labels[1]
        payload = read_body(raw, *labels) if quick else await asyncio.to_thread(read_body, raw, *labels)
        if (answer := challenges.answer_body(payload["body"], hook)) is not None:
            return answer

        identity = _identity(request, hook, payload["body"])
        payload |= _envelope(request, hook)
        run_id = await self._deliveries.fire(target, payload, identity or signed_id, quick=quick)
        if hook.dedupe_field and identity is None:
            message = f'The body of run {run_id} has no "{hook.dedupe_field}", so a repeat would start another run.'
            await self._deliveries.note(target, message)
        if hook.wait is not None and not self._stopping:
            return await self._result(target.workspace, run_id, hook.wait)
        if hook.auth == "slack" and request.content_type == "application/x-www-form-urlencoded":
            # For a command or a button, Slack shows the user an error unless it gets 200, and shows them any body.
            return web.Response(headers={"Perdure-Run-Id": run_id})
        return json_response({"run_id": run_id}, 202)

    async def _result(self, workspace: str, run_id: str, patience: Duration) -> web.Response:
        if workspace not in self._clients:
            self._clients[workspace] = Client(self._deliveries.database.url, workspace=workspace)
        waiting = asyncio.create_task(self._clients[workspace].run(run_id).result(patience))
        self._waits.add(waiting)
        waiting.add_done_callback(self._waits.discard)
        (outcome,) = await asyncio.gather(waiting, return_exceptions=True)
        if isinstance(outcome, RunFailed):
            # The traceback and the detail are for operators.
            error = {"code": outcome.error.code, "message": outcome.error.message}
            return json_response({"run_id": run_id, "status": "failed", "error": error}, 500)
        if isinstance(outcome, RunCancelled):
            error = {"code": outcome.code, "message": outcome.reason}
            return json_response({"run_id": run_id, "status": "cancelled", "error": error}, 500)
        if isinstance(outcome, BaseException):
            return json_response({"run_id": run_id}, 202)  # whatever ended the wait, the run goes on
        return json_response({"run_id": run_id, "status": "completed", "output": outcome})

    async def _stop_waiting(self, _app: web.Application) -> None:
        self._stopping = True
        for waiting in self._waits:
            waiting.cancel()

    async def _close(self, _app: web.Application) -> None:
        await asyncio.gather(*(client.close() for client in self._clients.values()))


def _identity(request: web.Request, hook: Webhook, body: Any) -> bytes | None:
    """What a delivery has in common with its repeats, if the webhook says where that is."""
    if hook.dedupe_header:
        return signatures.as_sent(request.headers.get(hook.dedupe_header, "")) or None
    path = hook.dedupe_field or _ID_FIELDS.get(hook.auth)
    found = at_path(body, path) if path else None
    return None if found in (None, "", [], {}) else to_text(found).encode(errors="surrogatepass")


def _envelope(request: web.Request, hook: Webhook) -> Payload:
    """The headers and the query, without what would let a reader of the run call the webhook."""
    hidden = {*_CREDENTIALS, *signatures.credential_headers(hook)}
    names = dict.fromkeys(name.lower() for name in request.headers)
    return {
        "headers": {name: ", ".join(request.headers.getall(name)) for name in names if name not in hidden},
        "query": gathered(pair for pair in request.query.items() if (hook.auth, pair[0]) != ("token", "token")),
    }


def _refusal(error: PerdureError) -> web.Response:
    for kind, status in STATUSES:
        if isinstance(error, kind):
            return json_response({"error": {"code": error.code, "message": str(error)}}, status)
    # Anything else is the worker's trouble. The cause may name the database or a variable, so it is only logged.
    message = "The webhook cannot be taken now. Send it again."
    response = json_response({"error": {"code": "UNAVAILABLE", "message": message}}, 503)
    response.headers["Retry-After"] = "5"
    return response
