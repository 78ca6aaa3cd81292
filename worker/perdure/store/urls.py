"""Reading a database URL as psql, SQLAlchemy, Django or a hosting service writes it, into libpq's options.

No message quotes text that was not understood, since any of it may be a piece of the password.
"""

from __future__ import annotations

import re
from urllib.parse import unquote, unquote_plus

from perdure.model.errors import InvalidInput

# With its driver, as SQLAlchemy has it, or by one of the names that Django's settings libraries know.
_SCHEME = re.compile(r"(postgres|postgresql|pgsql|psql|postgis|timescale)(\+\w+)?://", re.IGNORECASE)
_COMMAND = re.compile(r"""(?:psql\s+)?(['"]?)(.*)\1""", re.DOTALL)
_PAIR = re.compile(r"\s*(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|(?!')((?:[^\s\\]|\\.)*))", re.DOTALL)
_HOST = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]]*))(?::(\d*))?")
_ALIASES = {"database": "dbname", "timeout": "connect_timeout", "schema": "search_path", "currentSchema": "search_path"}
_MAY_HOLD_AT = re.compile(r"user|password|dbname|host|passfile|options|role|\w*application_name|ssl\w+|\w+\.\w+")
_LONGEST = 16_384

_ENCODE = "In a URL's user, password and database name, write @ as %40, / as %2F, ? as %3F and % as %25."


def parse(url: str) -> dict[str, str]:
    """Its options. `host` and `port` are lists with commas, as in libpq. Empty values are left out."""
    if len(url) > _LONGEST or "\0" in unquote(url):
        raise _unreadable(f"It holds a NUL, or is longer than {_LONGEST:,} characters.")
    command = _COMMAND.fullmatch(url.strip())
    assert command
    if scheme := _SCHEME.match(text := command[2]):
        options = _from_url(text[scheme.end() :])
    elif re.match(r"[a-z_]+\s*=", text):
        options = _from_pairs(text)
    else:
        other = re.match(r"([\w+:]{1,30})://", text)
        raise InvalidInput(
            "The database URL must be like postgresql://user@host/name, or like host=… dbname=…"
            + (f", but it begins with {other[1]}://." if other else ".")
        )
    options = {name: value for name, value in options.items() if value}
    if not all(re.fullmatch(r"[0-9]{0,5}", port) and int(port or 1) < 65536 for port in ports(options)):
        raise _unreadable(f"Its port is not a number up to 65535. {_ENCODE}")
    return options


def ports(options: dict[str, str]) -> list[str]:
    return options.get("port", "").split(",")


def redacted(url: str) -> str:
    """Enough of it to tell which database is meant, and no password."""
    try:
        options = parse(url)
    except InvalidInput:
        return "a URL that cannot be read"
    user = options.get("user", "") + (":***" if "password" in options else "")
    hosts, numbers = options.get("host", options.get("hostaddr", "")).split(","), ports(options)
    places = [
        (f"[{host}]" if ":" in host and "/" not in host else host.replace("/", "%2F")) + (f":{port}" if port else "")
        for host, port in zip(hosts, numbers if len(numbers) == len(hosts) else numbers[:1] * len(hosts), strict=True)
    ]
    service = f"?service={options['service']}" if "service" in options else ""
    return f"postgresql://{user}{'@' if user else ''}{','.join(places)}/{options.get('dbname', '')}{service}"


def _from_url(text: str) -> dict[str, str]:
    location, _, query = text.partition("?")
    authority, _, name = location.partition("/")
    if authority.count("@") > 1 or "@" in name:
        raise _unreadable(f"It has an @ out of place, so it is not clear where the password ends. {_ENCODE}")
    credentials, _, hosts = authority.rpartition("@")
    user, _, password = credentials.partition(":")
    given = _from_query(query)
    options = {"user": unquote(user), "password": unquote(password), "dbname": unquote(name)}
    options |= {name: unquote(value) for name, value in _split_hosts(hosts).items()}
    if re.search(r"(^|,)(\[[^\]]*\]|[^:/,]+):\d+(,|$)", given.get("host", "")):  # as SQLAlchemy gives several
        given |= _split_hosts(given["host"])
    return options | {name: value for name, value in given.items() if value}


def _from_query(query: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for pair in filter(None, query.split("&")):
        name, equals, value = pair.partition("=")
        name = _ALIASES.get(name := unquote(name), name)
        if not equals or not re.fullmatch(r"[\w.]+", name) or ("@" in value and not _MAY_HOLD_AT.fullmatch(name)):
            raise _unreadable(f"What follows its ? is not like name=value&name=value. {_ENCODE}")
        before = f"{options[name]}," if name == "host" and name in options else ""
        options[name] = before + unquote_plus(value)
    return options


def _split_hosts(text: str) -> dict[str, str]:
    found = [_HOST.fullmatch(host) for host in text.split(",")]
    if not all(found):
        raise _unreadable(f"Its host is not like name, name:5432 or [::1]:5432. {_ENCODE}")
    numbers = [host[3] or "" for host in found if host]
    return {
        "host": ",".join(host[1] or host[2] for host in found if host),
        "port": ",".join(numbers) if any(numbers) else "",
    }


def _from_pairs(text: str) -> dict[str, str]:
    options, position = {}, 0
    while position < len(text):
        if not (pair := _PAIR.match(text, position)):
            raise _unreadable("It is not like host=… dbname=…. Put a value that has spaces in 'single quotes'.")
        options[_ALIASES.get(pair[1], pair[1])] = re.sub(r"\\(.)", r"\1", pair[2] or pair[3] or "", flags=re.DOTALL)
        position = pair.end()
    return options


def _unreadable(why: str) -> InvalidInput:
    return InvalidInput(f"The database URL cannot be read. {why}")
