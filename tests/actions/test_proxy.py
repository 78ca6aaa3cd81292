"""Requests through the operator's proxy. It and every server are these tests' own, on loopback."""

import asyncio
import base64
import socket
import ssl
from contextlib import closing, suppress
from urllib.parse import urlsplit

import aiohttp.connector
import pytest
import trustme
from aiohttp import web as aiohttp_web

from perdure import StepError
from perdure.actions import http
from perdure.testing import Simulator
from tests.actions.test_agent import asking
from tests.support.chat import says
from tests.support.web import Web, redirect

PASSWORD = "p@ss:word"


class Proxy:
    """It asks for a password, and connects only to loopback, whatever name it is given. It reads one request
    on each connection, as tinyproxy does."""

    def __init__(self):
        self.heads = []

    @property
    def targets(self):
        return [head.split()[1] for head in self.heads]

    async def serve(self, reader, writer):
        with closing(writer), suppress(asyncio.CancelledError):
            head = (await reader.readuntil(b"\r\n\r\n")).decode()
            self.heads.append(head)
            method, target = head.split()[:2]
            if f"Proxy-Authorization: Basic {base64.b64encode(f'ada:{PASSWORD}'.encode()).decode()}" not in head:
                return writer.write(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n")
            port = urlsplit(f"//{target}" if method == "CONNECT" else target).port
            answers, onward = await asyncio.open_connection("127.0.0.1", port)
            if method == "CONNECT":
                writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
            else:
                onward.write(head.encode())
            await asyncio.gather(relay(reader, onward), relay(answers, writer))
        return None


async def relay(reader, writer):
    with closing(writer), suppress(ConnectionError):
        while data := await reader.read(65536):
            writer.write(data)


@pytest.fixture
async def proxy(monkeypatch):
    """On 127.0.0.2, which is denied, as a proxy's private address often is."""
    made = Proxy()
    server = await asyncio.start_server(made.serve, "127.0.0.2", 0)
    made.address = f"127.0.0.2:{server.sockets[0].getsockname()[1]}"
    monkeypatch.setenv("PERDURE_HTTP_PROXY", f"http://ada:p%40ss%3Aword@{made.address}")
    monkeypatch.setenv("PERDURE_DENY", "127.0.0.2/32")
    yield made
    server.close()


@pytest.fixture
def names(monkeypatch):
    """No name is looked up for real: inner.test is 127.0.0.2, and no other is known."""
    resolve = socket.getaddrinfo

    def getaddrinfo(host, port, family=0, type=0, proto=0, flags=0):
        return resolve("127.0.0.2" if host == "inner.test" else host, port, family, type, proto, socket.AI_NUMERICHOST)

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)


@pytest.fixture
async def secure(monkeypatch):
    """The URL of an HTTPS server that answers with the headers that it got."""

    async def headers(request):
        return aiohttp_web.json_response({name.lower(): value for name, value in request.headers.items()})

    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("api.test").configure_cert(context)
    trusting = ssl.create_default_context(cadata=authority.cert_pem.bytes().decode())
    monkeypatch.setattr(aiohttp.connector, "_SSL_CONTEXT_VERIFIED", trusting)
    runner = aiohttp_web.ServerRunner(aiohttp_web.Server(headers), shutdown_timeout=0.1)
    await runner.setup()
    await aiohttp_web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
    yield f"https://api.test:{runner.addresses[0][1]}/"
    await runner.cleanup()


async def test_a_request_and_its_redirects_go_through_the_proxy_which_resolves_the_name(proxy, names, web):
    web.on("/old", redirect("/new", 307))
    web.on("/new", lambda asked: asked.json)
    base = f"http://api.test:{web.port}"
    assert (await http(f"{base}/old", json=[1]))["body"] == [1]
    assert proxy.targets == [f"{base}/old", f"{base}/new"]


async def test_https_is_tunnelled_so_that_neither_side_sees_the_others_credential(proxy, names, secure):
    seen = (await http(secure, auth="the-token"))["body"]
    assert seen["authorization"] == "Bearer the-token" and "proxy" not in str(seen).lower()
    assert proxy.heads[0].startswith("CONNECT api.test:") and "the-token" not in proxy.heads[0]


async def test_an_agent_uses_the_proxy(proxy, chat):
    chat.script(says("Hi."))
    with Simulator() as simulator:
        assert (await simulator.run(asking()))["text"] == "Hi."
    assert proxy.targets == [f"{chat.url}/chat/completions"]


async def test_a_denied_address_is_refused_before_the_proxy_hears_of_it(proxy, names, web):
    with Web("127.0.0.2") as denied:
        urls = [
            f"http://{host}:{denied.port}/" for host in ("127.0.0.2", "0x7f000002", "[::ffff:7f00:2]", "inner.test")
        ]
        for url in (*urls, f"http://{proxy.address}/", web.on("/away", redirect(denied.url))):
            with pytest.raises(StepError) as raised:
                await http(url)
            assert raised.value.code == "ADDRESS_DENIED", url
    assert proxy.targets == [f"{web.url}/away"]


async def test_a_host_that_bypasses_the_proxy_is_checked_as_without_one(proxy, names, web, monkeypatch):
    monkeypatch.setenv("PERDURE_NO_PROXY", "127.0.0.0/24, .inner.test")
    assert (await http(web.on("/", "direct")))["body"] == "direct"
    with pytest.raises(StepError, match="denies"):
        await http(f"http://inner.test:{proxy.address.partition(':')[2]}/")
    assert proxy.heads == []
    await http(f"http://winner.test:{web.port}/")
    assert len(proxy.heads) == 1


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("http://ada:hunter2@{}", "the proxy in PERDURE_HTTP_PROXY answered 407"),
        ("socks5://ada:hunter2@{}", "PERDURE_HTTP_PROXY must be like"),
        ("http://ada:hunter2/x@{}", "percent-encoded"),
    ],
)
async def test_a_wrong_setting_is_named_and_its_password_is_not(proxy, names, secure, monkeypatch, setting, words):
    monkeypatch.setenv("PERDURE_HTTP_PROXY", setting.format(proxy.address))
    with pytest.raises(StepError, match=words) as raised:
        await http(secure)
    assert "hunter2" not in str(raised.value)
