"""Pasted URLs connect to a real server with TLS, and their security options hold."""

import asyncio
import os
import ssl
import subprocess
import sys
from contextlib import closing, nullcontext
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from urllib.parse import quote, urlsplit

import psycopg
import pytest
import sqlalchemy
import trustme
import uvloop
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

import perdure
from perdure.data import db_read, db_write
from perdure.store import channel_binding
from perdure.store.database import connect
from tests.database.support import APP, CREATE_LEDGER, everything_works
from tests.support.cluster import python_path
from tests.support.relay import Relay
from tests.support.tls import tls_postgres

HBA = """
hostssl all trusted 127.0.0.1/32 trust
hostssl all clear 127.0.0.1/32 password
hostssl all certified 127.0.0.1/32 cert
hostnossl all plain 127.0.0.1/32 trust
hostssl all plain 127.0.0.1/32 reject
"""
ODD_PASSWORD = "p@ss/w\u00adord?\u2168 €"  # SCRAM drops the soft hyphen, and spells the numeral out
ENCRYPTED = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with tls_postgres(tmp_path_factory.mktemp("tls") / "server", HBA) as (url, authority):
        parts = urlsplit(url)
        server = SimpleNamespace(url=url, ca=authority, port=parts.port, password=parts.password)
        roles = [f"CREATE ROLE {name} LOGIN PASSWORD 'x'" for name in ("trusted", "clear", "certified", "plain")]
        roles += [f"CREATE ROLE odd LOGIN PASSWORD '{ODD_PASSWORD}'"]
        roles += ["CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0"]
        with psycopg.connect(url, autocommit=True) as connection:
            for statement in roles:
                connection.execute(statement)
        server.at = f"127.0.0.1:{server.port}/postgres"
        yield server


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))


async def ask(url, statement=ENCRYPTED):
    connection = await connect(url, "test")
    try:
        return await connection.fetchval(statement)
    finally:
        await connection.close()


@pytest.mark.parametrize(
    "form",
    [
        "{url}",
        "{url}?sslmode=allow",
        "psql '{url}?sslmode=require&channel_binding=require'\n",
        "{url}?channel_binding=prefer&connect_timeout=10&gssencmode=disable&keepalives=1&client_encoding=latin1",
        "{url}?sslmode=require&supa=base-pooler.x&pgbouncer=true",
        "postgresql+asyncpg://postgres:{password}@{at}?ssl=require&prepared_statement_cache_size=0",
        "postgresql+psycopg2://postgres:{password}@/postgres?host=127.0.0.1:1&host=127.0.0.1:{port}",
        "postgis://postgres:{password}@{at}?conn_max_age=600",
        "host=127.0.0.1 port={port} dbname=postgres user=postgres password='{password}' sslmode=require",
        "host=db.test hostaddr=127.0.0.1 port={port} user=postgres password={password} "
        "sslmode=verify-full sslrootcert='{ca}'",
        f"postgresql://odd:{quote(ODD_PASSWORD, safe='')}@{{at}}?channel_binding=require",
    ],
)
def test_a_pasted_url_connects_with_tls(server, form):
    with closing(Relay(server.port)) as refusing:
        refusing.cut()
        url = form.replace(":1&", f":{refusing.port}&").format(**vars(server))
        assert (asyncio.run(ask(url)), uvloop.run(ask(url))) == (True, True)


async def test_other_options_are_the_servers_settings(server):
    settings = "SELECT current_setting('search_path') || current_setting('statement_timeout')"
    assert await ask(f"{server.url}?options=-c%20search_path%3Dshop&statement_timeout=7s", settings) == "shop7s"
    with pytest.raises(perdure.Unavailable, match='unrecognized configuration parameter "sslaccept"'):
        await ask(f"{server.url}?sslaccept=strict")


async def test_prefer_does_without_tls_where_the_server_wants_none_but_require_does_not(server, database_url):
    for url in (f"postgresql://plain@{server.at}", database_url):
        assert (await ask(url), await ask(url)) == (False, False)
        with pytest.raises(perdure.Unavailable, match=r"rejects connection|rejected SSL"):
            await ask(f"{url}?sslmode=require")


async def test_the_systems_authorities_are_trusted_only_when_asked_for(server, monkeypatch):
    with pytest.raises(perdure.Unavailable, match="certificate verify failed"):
        await ask(f"{server.url}?sslrootcert=system")
    monkeypatch.setenv("SSL_CERT_FILE", str(server.ca))
    assert await ask(f"{server.url}?sslrootcert=system")
    with pytest.raises(perdure.Unavailable, match="Hostname mismatch"):
        await ask(f"{server.url}?sslrootcert=system&host=other.test&hostaddr=127.0.0.1")
    with pytest.raises(perdure.InvalidInput, match=r"sslmode=verify-full needs .* sslrootcert=system"):
        await ask(f"{server.url}?sslmode=verify-full")


async def test_an_authority_that_is_named_or_at_home_is_checked(server, tmp_path):
    (tmp_path / ".postgresql").mkdir()
    trustme.CA().cert_pem.write_to_path(stranger := tmp_path / ".postgresql" / "root.crt")
    for options in ("sslmode=require", f"sslrootcert={quote(str(stranger))}"):
        with pytest.raises(perdure.Unavailable, match="certificate verify failed"):
            await ask(f"{server.url}?{options}")
    with pytest.raises(perdure.Unavailable, match=r"sslrootcert /nowhere\.pem cannot be read: No such file"):
        await ask(f"{server.url}?sslmode=verify-ca&sslrootcert=/nowhere.pem")


@pytest.mark.parametrize("is_revoked", [False, True])
async def test_a_list_of_revoked_certificates_is_checked(server, tmp_path, is_revoked):
    key = serialization.load_pem_private_key(server.ca.with_suffix(".key").read_bytes(), None)
    (shown,) = x509.load_pem_x509_certificates(server.ca.with_name("server.pem").read_bytes())
    day = timedelta(days=1)
    since = datetime.now(UTC) - day
    revoked = x509.RevokedCertificateBuilder(shown.serial_number if is_revoked else 1, since).build()
    listed = x509.CertificateRevocationListBuilder(shown.issuer, since, since + 2 * day, [], [revoked])
    (tmp_path / "crl").write_bytes(listed.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
    with pytest.raises(perdure.Unavailable, match="certificate revoked") if is_revoked else nullcontext():
        await ask(f"{server.url}?sslmode=verify-ca&sslrootcert={quote(str(server.ca))}&sslcrl={tmp_path}/crl")


async def test_the_version_of_tls_can_be_chosen(server):
    version = ENCRYPTED.replace("ssl FROM", "version FROM")
    assert await ask(f"{server.url}?ssl_max_protocol_version=TLSv1.2", version) == "TLSv1.2"


async def test_a_clients_certificate_logs_in(server, tmp_path):
    authority = trustme.CA.from_pem(server.ca.read_bytes(), server.ca.with_suffix(".key").read_bytes())
    issued = authority.issue_cert("certified.test", common_name="certified")
    issued.private_key_and_cert_chain_pem.write_to_path(tmp_path / "client.pem")
    url = f"postgresql://certified@{server.at}?sslcert={quote(str(tmp_path))}/client.pem"
    assert await ask(url)
    with pytest.raises(perdure.Unavailable, match="requires a valid client certificate"):
        await ask(f"{url}&sslcertmode=disable")


@pytest.mark.parametrize(
    ("login", "message"),
    [
        ("trusted:x", "channel_binding=require, but the server did not log us in with scram"),
        ("clear:x", "channel_binding=require, but the server did not log us in with scram"),
        ("odd:wrong", "password authentication failed"),
    ],
)
async def test_channel_binding_takes_no_weaker_login(server, login, message):
    with pytest.raises(perdure.Unavailable, match=message):
        await ask(f"postgresql://{login}@{server.at}?channel_binding=require")


async def test_channel_binding_notices_a_proxy_with_a_certificate_of_its_own(server):
    shown, onward = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context(cafile=server.ca)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(shown)

    async def copy(reader, writer):
        with closing(writer):
            while data := await reader.read(65536):
                writer.write(data)

    async def serve(reader, writer):
        their_reader, their_writer = await asyncio.open_connection("127.0.0.1", server.port)
        their_writer.write(await reader.readexactly(8))
        answer = await their_reader.readexactly(1)
        await their_writer.start_tls(onward, server_hostname="127.0.0.1")
        writer.write(answer)
        await writer.start_tls(shown)
        await asyncio.gather(copy(reader, their_writer), copy(their_reader, writer), return_exceptions=True)

    with closing(await asyncio.start_server(serve, "127.0.0.1", 0)) as proxy:
        url = f"{server.url}?sslmode=require&port={proxy.sockets[0].getsockname()[1]}"
        assert await ask(url)
        with pytest.raises(perdure.Unavailable, match="SCRAM channel binding check failed"):
            await ask(f"{url}&channel_binding=require")


def test_channel_binding_refuses_a_server_that_only_says_that_the_password_was_right(server):
    for ending in [(12, b"v=AAAA"), (0, b"")]:
        exchange = channel_binding._exchange("x", ssl.PEM_cert_to_DER_cert(server.ca.read_text()))
        next(exchange)
        nonce = exchange.send((10, b"SCRAM-SHA-256-PLUS\0\0")).rpartition(b",")[2]
        exchange.send((11, nonce + b"more,s=AAAA,i=4096"))
        with pytest.raises(channel_binding.NotBound):
            exchange.send(ending)


async def test_a_statement_on_a_bound_connection_can_be_cancelled(server):
    connection = await connect(f"{server.url}?channel_binding=require", "test")
    with pytest.raises(TimeoutError):
        await connection.execute("SELECT pg_sleep(600)", timeout=0.05)
    assert await connection.fetchval("SELECT repeat('x', 300000)") == "x" * 300_000
    await connection.close()


async def test_connect_timeout_replaces_the_default(server, monkeypatch):
    monkeypatch.setattr("perdure.store.connecting.TIMEOUT", 600)
    with closing(Relay(server.port)) as silent, pytest.raises(perdure.Unavailable, match="did not answer in time"):
        silent.cut(silent=True)
        await ask(f"{server.url}?port={silent.port}&connect_timeout=0.2")


async def test_data_steps_take_a_pasted_url(server):
    url = f"host=127.0.0.1 port={server.port} user=postgres password={server.password} channel_binding=require"
    table = await db_read(ENCRYPTED, database=url)
    await ask(url, "CREATE TABLE copied (ssl bool)")
    assert (await db_write(table, into="copied", database=url), await ask(url, "TABLE copied")) == (1, True)


async def test_a_worker_and_its_steps_use_a_pasted_url(server, make_cluster):
    cluster = make_cluster(server.url)
    await cluster.sql(CREATE_LEDGER)
    url = sqlalchemy.make_url(f"{server.url}?channel_binding=require").set(drivername="postgresql+asyncpg")
    cluster.client = perdure.Client(url)
    await cluster.worker(APP, url=url.render_as_string(hide_password=False))
    await everything_works(cluster)


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("{url}?sslmode=verify-full", "sslrootcert"),
        ("postgresql://postgres:{password}@{password}@{at}", "%40"),
        ("{url}?dbname=latin", "the encoding LATIN1"),
    ],
)
def test_commands_give_the_real_cause_at_the_start_and_no_password(server, form, cause, tmp_path):
    env = {**os.environ, "PERDURE_DATABASE_URL": form.format(**vars(server)), "PYTHONPATH": python_path()}
    for command in (["worker", APP], ["doctor", "--json"]):
        done = subprocess.run([sys.executable, "-m", "perdure", *command], env=env, capture_output=True, text=True)
        said = done.stdout + done.stderr
        assert done.returncode and cause in said and server.password not in said and "Traceback" not in said
