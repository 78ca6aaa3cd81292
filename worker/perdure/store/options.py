"""What a URL's options mean, once libpq's service file and PG* variables have filled its gaps.

An option that bears on security is honoured or refused by name. One that nobody here knows goes to the server as a
setting, such as `statement_timeout`, and the server refuses by name what it does not know either.
"""

from __future__ import annotations

import configparser
import os
from typing import NamedTuple

from perdure.model.errors import InvalidInput
from perdure.store import urls

# Each has a variable, which is PG and its name without underscores unless it is given here.
_HONOURED = {
    *("host", "hostaddr", "port", "user", "password", "dbname", "passfile", "service", "connect_timeout"),
    *("target_session_attrs", "krbsrvname", "gsslib", "channel_binding", "sslmode", "sslnegotiation", "sslrootcert"),
    *("sslcert", "sslkey", "sslpassword", "sslcertmode", "sslcrl", "sslcrldir", "requiressl"),
    *("ssl_min_protocol_version", "ssl_max_protocol_version"),
}
_VARIABLES = {"dbname": "PGDATABASE", "connect_timeout": "PGCONNECT_TIMEOUT"}
# These tune another library's driver or pool, or what Perdure settles for itself.
_WITHOUT_EFFECT = {
    *("keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout"),
    *("client_encoding", "fallback_application_name", "load_balance_hosts", "max_protocol_version", "sslcompression"),
    *("prepared_statement_cache_size", "statement_cache_size", "prepare_threshold", "async_fallback"),
    *("conn_max_age", "conn_health_checks", "atomic_requests", "disable_server_side_cursors"),
    *("pgbouncer", "connection_limit", "pool_timeout", "supa"),
}
# The driver cannot do these. With each are the values that ask for nothing.
_UNSUPPORTED = {
    "gssencmode": ("disable", "prefer"),
    "gssdelegation": ("0",),
    "sslsni": ("1",),
    "min_protocol_version": ("3.0",),
    **dict.fromkeys(("require_auth", "requirepeer", "sslkeylogfile", "scram_client_key", "scram_server_key"), ()),
    **dict.fromkeys(("oauth_issuer", "oauth_client_id", "oauth_client_secret", "oauth_scope"), ()),
}
_SSL_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_TLS_VERSIONS = ("TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3")
_CHOICES = {
    "sslmode": _SSL_MODES,
    "channel_binding": ("disable", "prefer", "require"),
    "sslnegotiation": ("postgres", "direct"),
    "sslcertmode": ("disable", "allow"),
    "requiressl": ("0", "1"),
    "gsslib": ("gssapi", "sspi"),
    "target_session_attrs": ("any", "read-write", "read-only", "primary", "standby", "prefer-standby"),
    "ssl_min_protocol_version": _TLS_VERSIONS,
    "ssl_max_protocol_version": _TLS_VERSIONS,
}


class Host(NamedTuple):
    """With no name and no address, it is the local server."""

    name: str
    address: str
    port: int


class Options:
    def __init__(self, url: str) -> None:
        given = _with_defaults(urls.parse(url))
        _check(given)
        self._given = given
        self.sslmode = _sslmode(given)
        self.binds_channel = given.get("channel_binding") == "require"
        self.hosts = _hosts(given)
        self.timeout = _timeout(given)
        known = {*_HONOURED, *_WITHOUT_EFFECT, *_UNSUPPORTED}
        self.server_settings = {name: value for name, value in given.items() if name not in known}

    def get(self, name: str) -> str | None:
        return self._given.get(name)


def _with_defaults(given: dict[str, str]) -> dict[str, str]:
    if ssl := given.pop("ssl", None):  # asyncpg's name for it, and JDBC's
        mode = {"true": "require", "1": "require", "false": "disable", "0": "disable"}.get(ssl.lower(), ssl)
        if given.setdefault("sslmode", mode) != mode and (mode, given["sslmode"][:6]) != ("require", "verify"):
            raise InvalidInput("The database URL has both ssl and sslmode, and they disagree. Keep sslmode.")
    variables = {name: _VARIABLES.get(name, f"PG{name.replace('_', '').upper()}") for name in _HONOURED}
    variables |= {name: f"PG{name.replace('_', '').upper()}" for name in _UNSUPPORTED}
    defaults = {name: os.environ[variable] for name, variable in variables.items() if os.environ.get(variable)}
    if "host" in given:  # the environment must not lead a URL elsewhere than it says
        defaults = {name: value for name, value in defaults.items() if name not in ("hostaddr", "service")}
    if service := (defaults | given).get("service"):
        defaults |= _service(service)
    return defaults | given


def _service(name: str) -> dict[str, str]:
    path = os.environ.get("PGSERVICEFILE") or os.path.expanduser("~/.pg_service.conf")
    services = configparser.ConfigParser(interpolation=None, strict=False)
    try:
        services.read(path, encoding="utf-8")
        return dict(services[name])
    except (configparser.Error, UnicodeError, KeyError):
        raise InvalidInput(f'The database service "{name}" cannot be read from {path}. Set PGSERVICEFILE.') from None


def _check(given: dict[str, str]) -> None:
    for name, value in given.items():
        if name in _UNSUPPORTED and value not in _UNSUPPORTED[name]:
            raise InvalidInput(
                f"Perdure cannot honour the database option {name}. Take it out of the URL or the PG* variables. "
                "To be sure of the server, use sslmode=verify-full or channel_binding=require."
            )
        if name in _CHOICES and value not in _CHOICES[name]:
            raise InvalidInput(f"The database option {name} must be one of {', '.join(_CHOICES[name])}.")


def _sslmode(given: dict[str, str]) -> str:
    mode = given.get("sslmode")
    if given.get("sslrootcert") == "system":
        if mode not in (None, "verify-full"):
            raise InvalidInput(
                f"sslrootcert=system needs sslmode=verify-full, not {mode}: anyone can get a public certificate."
            )
        return "verify-full"
    for name, value in [("channel_binding", "require"), ("sslnegotiation", "direct"), ("requiressl", "1")]:
        if given.get(name) == value and mode == "disable":
            raise InvalidInput(f"{name}={value} needs TLS, but the database URL has sslmode=disable.")
        if given.get(name) == value and mode in (None, "allow", "prefer"):
            return "require"
    return mode or "prefer"


def _hosts(given: dict[str, str]) -> list[Host]:
    lists = [given.get(name, "").split(",") for name in ("host", "hostaddr", "port")]
    count = max(len(lists[0]), len(lists[1]))
    if any(len(each) not in (1, count) for each in lists) or not all(p.isdecimal() for p in lists[2] if p):
        raise InvalidInput("The database needs one port for all its hosts, or one for each, and so for hostaddr.")
    names, addresses, ports = (each * count if len(each) == 1 else each for each in lists)
    return [Host(name, address, int(port or 5432)) for name, address, port in zip(names, addresses, ports, strict=True)]


def _timeout(given: dict[str, str]) -> float | None:
    try:
        seconds = float(given.get("connect_timeout", 0))
    except ValueError:
        raise InvalidInput("The database option connect_timeout must be a number of seconds.") from None
    return seconds if 0 < seconds < float("inf") else None
