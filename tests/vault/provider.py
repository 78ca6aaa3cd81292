"""An OAuth 2 authorization server on oauthlib, and an API behind it. It demands PKCE and rotates refresh tokens."""

import asyncio
import base64
from types import SimpleNamespace
from urllib.parse import unquote

from aiohttp import web
from oauthlib.oauth2 import RequestValidator, Server

CLIENT_ID, CLIENT_SECRET = "perdure tests", "client:secret/with+signs"


class Records(RequestValidator):
    def __init__(self):
        self.codes, self.access, self.refresh, self.issued = {}, set(), set(), []
        self.rotates = True

    def authenticate_client(self, request):
        pair = request.client_id, request.client_secret
        if header := request.headers.get("Authorization"):
            pair = tuple(map(unquote, base64.b64decode(header.removeprefix("Basic ")).decode().split(":")))
        request.client = SimpleNamespace(client_id=pair[0])
        return pair == (CLIENT_ID, CLIENT_SECRET)

    def validate_client_id(self, client_id, request):
        return client_id == CLIENT_ID

    def validate_scopes(self, client_id, scopes, *_):
        return scopes == ["read", "write"]

    def save_authorization_code(self, client_id, code, request):
        self.codes[code["code"]] = request

    def validate_code(self, client_id, code, client, request):
        request.scopes = ["read", "write"]
        return code in self.codes

    def confirm_redirect_uri(self, client_id, code, redirect_uri, *_):
        return self.codes[code].redirect_uri == redirect_uri

    def get_code_challenge(self, code, request):
        return self.codes[code].code_challenge

    def get_code_challenge_method(self, code, request):
        return self.codes[code].code_challenge_method

    def invalidate_authorization_code(self, client_id, code, request):
        del self.codes[code]

    def validate_refresh_token(self, token, *_):
        return token in self.refresh

    def get_original_scopes(self, token, request):
        return ["read", "write"]

    def rotate_refresh_token(self, request):
        return self.rotates

    def save_bearer_token(self, token, request):
        self.access = {token["access_token"]}
        self.issued.append(token["access_token"])
        if "refresh_token" in token:
            self.refresh = self.refresh - {request.refresh_token} | {token["refresh_token"]}
            self.issued.append(token["refresh_token"])

    def _yes(self, *_, **__):
        return True

    is_pkce_required = validate_redirect_uri = validate_response_type = validate_grant_type = _yes


class Provider:
    def __init__(self):
        self.records = Records()
        self.refreshes = []  # every refresh token that was sent to it, and each form of client credentials
        self.answering = asyncio.Event()  # cleared, it does a refresh and holds the answer back
        self.answering.set()
        self.mishaps = []  # for the next refreshes: a status to answer with, or "drop" to lose the answer
        self._server = Server(self.records, token_expires_in=3600)

    async def __aenter__(self):
        app = web.Application()
        app.router.add_route("*", "/authorize", self._authorize)
        app.router.add_post("/token", self._token)
        app.router.add_get("/api", self._api)
        self._runner = web.AppRunner(app, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}"
        self.api = f"{self.url}/api"
        self.oauth = {
            "authorize_url": f"{self.url}/authorize",
            "token_url": f"{self.url}/token",
            "client_id": CLIENT_ID,
            "client_secret": "CLIENT_SECRET",
            "scopes": ["read", "write"],
        }
        self.client_credentials = {key: value for key, value in self.oauth.items() if key != "authorize_url"}
        return self

    async def __aexit__(self, *_):
        self.answering.set()
        await self._runner.cleanup()

    def revoke(self):
        self.records.access, self.records.refresh = set(), set()

    async def _authorize(self, request):
        scopes, asked = self._server.validate_authorization_request(str(request.url))
        assert asked["code_challenge_method"] == "S256"
        if request.method == "GET":
            page = "<form method=post><button>Allow</button><button name=deny>Deny</button></form>"
            return web.Response(text=page, content_type="text/html")
        if "deny" in await request.post():
            raise web.HTTPSeeOther(f"{asked['redirect_uri']}?error=access_denied&state={asked['state']}")
        headers, _, status = self._server.create_authorization_response(str(request.url), scopes=scopes)
        return web.Response(status=status, headers=headers)

    async def _token(self, request):
        body, form, mishap = await request.text(), await request.post(), None
        if form["grant_type"] != "authorization_code":
            self.refreshes.append(form.get("refresh_token") or dict(form))
            mishap = self.mishaps.pop(0) if self.mishaps else None
        if isinstance(mishap, int):
            return web.Response(status=mishap)
        headers, text, status = self._server.create_token_response(str(request.url), "POST", body, request.headers)
        if form["grant_type"] != "authorization_code":
            await self.answering.wait()
        if mishap == "drop":
            request.transport.abort()
        return web.Response(status=status, headers=headers, text=text)

    async def _api(self, request):
        """It repeats the token, as careless APIs do."""
        token = request.headers.get("X-Api-Key") or request.headers.get("Authorization", "").removeprefix("Bearer ")
        return web.json_response({"token": token}, status=200 if token in self.records.access else 401)
