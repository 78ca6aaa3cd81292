"""Opening one connection: to whichever of a URL's hosts takes writes, directly or through a pooler."""

from __future__ import annotations

import socket
import ssl
import time
from contextlib import suppress
from typing import Any

import asyncpg

from perdure.model.errors import InvalidInput
from perdure.store import tls
from perdure.store.options import Host, Options

TIMEOUT = 5.0  # for each host, unless the URL has connect_timeout
FAILURES = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)

# Each end gives up on a peer that has vanished after about 25 s, where the system's default is two hours.
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 25_000}
# A pooler makes up the process id that it tells its clients. Behind one this finds no row and sets nothing.
# It has no parameters, so that it is not prepared. The last setting ends a session that still waits for a lock after
# we have hung up; without it each try would leave one more behind. Not every system has it.
_GREETING = """
SELECT set_config('tcp_keepalives_idle', '10', false), set_config('tcp_keepalives_interval', '5', false),
       set_config('tcp_keepalives_count', '3', false),
       CASE WHEN version() LIKE '%linux%' THEN set_config('client_connection_check_interval', '2s', false) END
WHERE pg_backend_pid() = {pid:d}
"""

# Asking a server for TLS that it lacks costs a connection, so with sslmode=prefer it is asked only this often.
_ASK_AGAIN_AFTER = 60.0

_last_good: dict[str, Host] = {}  # by URL, the host that answered
_behind_pooler: set[tuple[str, Host]] = set()
_without_tls_until: dict[Host, float] = {}


class Pooled(asyncpg.Connection):
    """Each transaction may get another session, so nothing is kept in one: no statement, setting or LISTEN."""


def is_pooled(connection: Any) -> bool:
    return type(connection) is Pooled  # to isinstance, asyncpg's metaclass makes every connection one


async def open_connection(url: str, settings: dict[str, str]) -> Any:
    """asyncpg has one timeout for all hosts, which the first uses up if it is silent. So they are tried here."""
    options = Options(url)
    errors = []
    for host in sorted(options.hosts, key=lambda host: host != _last_good.get(url)):
        try:
            connection = await _open(url, options, host, settings)
        except FAILURES as error:
            errors.append(error)
        else:
            _last_good[url] = host
            return connection
    # Report any other error before "this host is a standby", which is expected of some of them.
    raise min(errors, key=lambda error: isinstance(error, asyncpg.TargetServerAttributeNotMatched))


async def _open(url: str, options: Options, host: Host, settings: dict[str, str]) -> Any:
    pooled = (url, host) in _behind_pooler
    arguments = _arguments(options, host, settings)
    if pooled:
        arguments |= {"connection_class": Pooled, "statement_cache_size": 0}
    connection = await _negotiate(options, host, arguments)
    try:
        _keep_alive(connection)
        greeting = _GREETING.format(pid=connection.get_server_pid())
        if pooled or await connection.execute(greeting, timeout=arguments["timeout"]) == "SELECT 1":
            return connection
    except BaseException:
        connection.terminate()
        raise
    connection.terminate()
    _behind_pooler.add((url, host))
    return await _open(url, options, host, settings)


def _arguments(options: Options, host: Host, settings: dict[str, str]) -> dict[str, Any]:
    return {
        "host": host.address or host.name or None,
        "port": host.port,
        "database": options.get("dbname"),
        "timeout": options.timeout or TIMEOUT,
        "server_settings": options.server_settings | settings,
        "target_session_attrs": options.get("target_session_attrs") or ("read-write" if options.hosts[1:] else "any"),
        "direct_tls": False,
        **{name: options.get(name) for name in ("user", "password", "passfile", "krbsrvname", "gsslib")},
    }


async def _negotiate(options: Options, host: Host, arguments: dict[str, Any]) -> Any:
    """With TLS or without, as `sslmode` says. A Unix socket has none."""
    if options.binds_channel:
        return await _bound(options, host, arguments)
    if options.sslmode == "disable" or (host.address or host.name).startswith("/"):
        return await asyncpg.connect(ssl=False, **arguments)
    if options.sslmode not in ("allow", "prefer"):
        arguments = arguments | {"direct_tls": options.get("sslnegotiation") == "direct"}
        return await asyncpg.connect(ssl=tls.context_for(options, host.name), **arguments)

    plain_first = options.sslmode == "allow" or time.monotonic() < _without_tls_until.get(host, 0)
    refusals = []
    for encrypted in (False, True) if plain_first else (True, False):
        try:
            return await asyncpg.connect(ssl=encrypted and tls.context_for(options, host.name), **arguments)
        except (asyncpg.InvalidPasswordError, ssl.SSLCertVerificationError):
            raise
        except (asyncpg.InvalidAuthorizationSpecificationError, ssl.SSLError, ConnectionResetError) as error:
            refusals.append(error)
        except ConnectionError as error:
            if "rejected SSL upgrade" not in str(error):  # asyncpg has no class for it
                raise
            _without_tls_until[host] = time.monotonic() + _ASK_AGAIN_AFTER
    raise refusals[0]


async def _bound(options: Options, host: Host, arguments: dict[str, Any]) -> Any:
    from perdure.store.channel_binding import Binding, NotBound

    if not (password := options.get("password")) or (host.address or host.name or "/").startswith("/"):
        raise InvalidInput(
            "channel_binding=require needs a host on the network, and a password in the URL or PGPASSWORD."
        )
    binding: Any = Binding(password)
    arguments = arguments | {"password": "", "loop": binding}
    try:
        connection = await asyncpg.connect(ssl=tls.context_for(options, host.name), **arguments)
    except FAILURES as error:
        raise binding.failure or error from None
    if not binding.proved:
        connection.terminate()
        raise NotBound("this version of asyncpg does not let Perdure bind it")
    return connection


def _keep_alive(connection: Any) -> None:
    """For statements that have no timeout of ours, such as those of a @transaction. asyncpg has no option for it."""
    with suppress(AttributeError, OSError):  # a Unix socket, or a system without one of the options
        tcp = connection._transport.get_extra_info("socket")
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            tcp.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
