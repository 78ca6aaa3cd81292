"""From the arguments of `http` to the request that is sent, and what a redirect keeps of it."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Required, TypedDict
from urllib.parse import SplitResult, quote, unquote, urlencode, urljoin, urlsplit

import msgspec

from perdure.engine.waits.connections import Connection
from perdure.model.errors import InvalidInput
from perdure.model.objects import fields_of, unwrapped
from perdure.model.secrets import Secret, censor

_TOKEN = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x7f\ud800-\udfff]")
_PORTS = {"http": 80, "https": 443}
# Only these follow a redirect to another origin. Any other header may be a credential.
_HARMLESS = frozenset({"accept", "accept-encoding", "accept-language", "range", "user-agent"})


class Arguments(TypedDict, total=False):
    """A request as the flow gave it, and as its step logs it. Secrets are not yet revealed."""

    url: Required[str | Secret]
    method: str
    headers: Mapping[str, Any]
    query: Mapping[str, Any]
    auth: str | Secret | Connection | Sequence[str | Secret | Connection]
    json: Any
    form: Mapping[str, Any]
    body: str | bytes
    allow_status: Sequence[int]
    max_bytes: int


@dataclass(frozen=True)
class Request:
    method: str
    url: SplitResult  # percent-encoded, with no user or password
    headers: dict[str, str]  # names in lower case
    body: bytes | None

    def as_get(self) -> Request:
        headers = {name: value for name, value in self.headers.items() if not name.startswith("content-")}
        return Request("GET", self.url, headers, None)

    def moved_to(self, location: str) -> Request:
        """The same request for an address that a server named. Another origin gets no credential."""
        url = _without_user(_parse_url(urljoin(self.url.geturl(), location)))
        if same_origin(self.url, url):
            return Request(self.method, url, self.headers, self.body)
        if self.body:
            raise InvalidInput(f"It leads to {url.scheme}://{url.netloc}, and a body is never sent to another origin.")
        return Request(self.method, url, {name: v for name, v in self.headers.items() if name in _HARMLESS}, None)


def same_origin(old: SplitResult, new: SplitResult) -> bool:
    """A move from http to https on the usual ports counts as staying."""
    before, after = ((url.scheme, url.port or _PORTS[url.scheme]) for url in (old, new))
    return old.hostname == new.hostname and (before == after or (before, after) == (("http", 80), ("https", 443)))


def _method_of(arguments: Arguments) -> str:
    return str(arguments.get("method") or ("POST" if arguments.keys() & {"json", "form", "body"} else "GET")).upper()


def describe(arguments: Arguments) -> str:
    """For messages, so without the parts of a URL that tend to hold credentials."""
    url = re.sub(r"(?<=//)[^/]*@", "", censor(str(arguments["url"])))
    return f"{_method_of(arguments)} {re.split('[?#]', url)[0]}"


def prepare(arguments: Arguments) -> Request:
    """Raises InvalidInput, or another ValueError or TypeError, for what cannot be sent."""
    url = _parse_url(_text(arguments["url"], "url").strip())
    auth = arguments.get("auth")
    if auth is None and url.username is not None:
        auth = unquote(url.username), unquote(url.password or "")
    content_type, body = _content(arguments)
    implied = {"user-agent": "perdure", "content-type": content_type, "authorization": _authorization(auth)}
    given = {str(name).lower(): value for name, value in _mapping(arguments.get("headers", {}), "headers").items()}
    if framing := given.keys() & {"content-length", "transfer-encoding"}:
        raise InvalidInput(f"The header {min(framing)} follows from the body, and cannot be set.")
    headers = {name: _header(name, value) for name, value in (implied | given).items() if value is not None}
    if not _TOKEN.fullmatch(method := _method_of(arguments)):
        raise InvalidInput(f"{method!r} is not an HTTP method.")
    return Request(method, with_query(_without_user(url), arguments.get("query", {})), headers, body)


def with_query(url: SplitResult, query: Mapping[str, Any]) -> SplitResult:
    """`query` is added, in place of any parameters of those names. The rest keep their spelling."""
    added = _encode_pairs(query, "query")
    kept = [pair for pair in url.query.split("&") if pair and unquote(pair.partition("=")[0]) not in query]
    return url._replace(query="&".join(filter(None, [*kept, added]))) if query else url


def _encode_json(value: Any) -> str:
    """JSON with secrets revealed. Unlike msgspec, `json` refuses NaN and can write half a surrogate pair."""
    return json.dumps(msgspec.to_builtins(value, enc_hook=_plain), allow_nan=False, separators=(",", ":"))


def _plain(value: Any) -> Any:
    if isinstance(value, Secret):
        return value.reveal()
    if isinstance(value, Mapping):
        return dict(value)
    if (inner := unwrapped(value)) is not value:
        return inner
    if (fields := fields_of(value)) is not None:
        return {name: item for name, item, _ in fields}
    raise InvalidInput(f"A value of the type {type(value).__name__} cannot be sent.")


def _parse_url(text: str) -> SplitResult:
    url = urlsplit(text)
    if url.scheme not in _PORTS or not url.hostname or url.port == 0 or _CONTROL.search(text):
        raise InvalidInput("A URL must be one line that begins with http:// or https:// and a host.")
    # What is escaped already stays as it is, or a signed URL would stop working.
    path, query = (quote(part, "%/?:@!$&'()*+,;=[]", errors="surrogateescape") for part in (url.path, url.query))
    return url._replace(path=path or "/", query=query, fragment="")


def _without_user(url: SplitResult) -> SplitResult:
    return url._replace(netloc=url.netloc.rpartition("@")[2])


def _mapping(value: Mapping[str, Any], what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InvalidInput(f"{what} must map names to values, got {type(value).__name__}.")
    return value


def _text(value: Any, what: str) -> str:
    plain = msgspec.to_builtins(value, enc_hook=_plain)
    if not isinstance(plain, str | int | float):
        raise InvalidInput(f"{what} must be text, a number or a Secret, got {type(value).__name__}.")
    return plain if isinstance(plain, str) else json.dumps(plain)


def _header(name: str, value: Any) -> str:
    if not _TOKEN.fullmatch(name):
        raise InvalidInput(f"{name!r} is not a header's name.")
    text = _text(value, f"The header {name}").strip()
    if found := _CONTROL.search(text):
        raise InvalidInput(f"The header {name} holds {found[0]!a}, which a header cannot carry.")
    return text


def _encode_pairs(values: Mapping[str, Any], what: str) -> str:
    pairs = [
        (name, _text(item, f'"{name}" in {what}'))
        for name, value in _mapping(values, what).items()
        for item in (value if isinstance(value, list | tuple) else [value])
        if item is not None
    ]
    return urlencode(pairs, quote_via=quote)


def _authorization(auth: Any) -> str | None:
    match auth:
        case None:
            return None
        case str() | Secret():
            return f"Bearer {_text(auth, 'auth').strip()}"
        case [user, password]:
            return "Basic " + base64.b64encode(f"{_text(user, 'auth')}:{_text(password, 'auth')}".encode()).decode()
    raise InvalidInput("auth must be a bearer token, or a user and a password.")


def _content(arguments: Arguments) -> tuple[str | None, bytes | None]:
    if len(given := sorted(arguments.keys() & {"json", "form", "body"})) > 1:
        raise InvalidInput(f"A request has one body, and this has {' and '.join(given)}.")
    if "json" in arguments:
        return "application/json", _encode_json(arguments["json"]).encode()
    if "form" in arguments:
        return "application/x-www-form-urlencoded", _encode_pairs(arguments["form"], "form").encode()
    if "body" not in arguments:
        return None, None
    if isinstance(body := arguments["body"], bytes):
        return "application/octet-stream", body
    return "text/plain; charset=utf-8", _text(body, "body").encode()
