"""`channel_binding=require`: logging in with SCRAM-SHA-256-PLUS (RFC 5802, 5929 and 7677), which asyncpg lacks.

The proof of the password covers the certificate that we were shown, so a go-between with a certificate of its own
cannot pass it on, and the server's answer proves that it knows the password too.

asyncpg has no hook for logging in, but it does take an event loop. It is given one whose TLS transports answer the
server's requests themselves, and tell asyncpg only of the outcome. asyncpg is never told the password: if it were to
go round this, it could give nothing away, and `Binding.proved` would stay false.
"""

from __future__ import annotations

import asyncio
import hashlib
import hmac
import os
import stringprep
import struct
import unicodedata
from base64 import b64decode, b64encode
from collections.abc import Generator
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm

_MECHANISM = b"SCRAM-SHA-256-PLUS"
_HEADER = b"p=tls-server-end-point,,"
_OK, _SASL, _CONTINUE, _FINAL = 0, 10, 11, 12
_LONGEST_MESSAGE = 65_536
_MOST_ITERATIONS = 1_000_000  # they are computed on the loop; Postgres asks for 4,096
_PROHIBITED = [
    getattr(stringprep, f"in_table_{name}") for name in ["a1", "c21_c22", "c3", "c4", "c5", "c6", "c7", "c8", "c9"]
]

Request = tuple[int, bytes]


class NotBound(ConnectionError):
    def __init__(self, why: str) -> None:
        super().__init__(f"channel_binding=require, but {why}")


class Binding:
    """Stands in for the running loop, for one connection."""

    def __init__(self, password: str) -> None:
        self._loop = asyncio.get_running_loop()
        self.password = password
        self.proved = False
        self.failure: NotBound | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loop, name)

    async def start_tls(self, *args: Any, **options: Any) -> Any:
        transport = await self._loop.start_tls(*args, **options)
        # Once logged in, asyncpg connects again only to cancel a statement.
        return transport if self.proved or transport is None else _Login(transport, self)


class _Login(asyncio.Protocol):
    """To asyncpg it is the transport, and to the transport it is the protocol until the server has proved itself."""

    def __init__(self, transport: Any, binding: Binding) -> None:
        self._transport = transport
        self._binding = binding
        self._received = b""
        certificate = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)
        self._exchange = _exchange(binding.password, certificate)
        next(self._exchange)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def set_protocol(self, protocol: Any) -> None:
        self._protocol = protocol
        self._transport.set_protocol(self)

    def connection_lost(self, error: Exception | None) -> None:
        self._protocol.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self._received += data
        try:
            while len(self._received) >= 5 and not (self._binding.proved or self._binding.failure):
                kind, length = struct.unpack_from("!cI", self._received)
                if not 4 <= length <= _LONGEST_MESSAGE:
                    raise ValueError
                if len(self._received) <= length:
                    return
                message, self._received = self._received[: length + 1], self._received[length + 1 :]
                self._handle(kind, message)
        except (NotBound, ValueError, KeyError, struct.error) as error:
            self._binding.failure = error if isinstance(error, NotBound) else NotBound("the server's answer is garbled")
            self._transport.abort()

    def _handle(self, kind: bytes, message: bytes) -> None:
        if kind == b"E":
            self._protocol.data_received(message)
        elif kind != b"R":
            raise ValueError
        elif answer := self._exchange.send((int.from_bytes(message[5:9]), message[9:])):
            self._transport.write(b"p" + struct.pack("!I", len(answer) + 4) + answer)
        elif int.from_bytes(message[5:9]) == _OK:
            self._binding.proved = True
            self._transport.set_protocol(self._protocol)
            self._protocol.data_received(message + self._received)


def _exchange(password: str, certificate: bytes) -> Generator[bytes | None, Request, None]:
    """Is sent each of the server's requests, and yields the answer. It raises unless they come in SCRAM's order."""
    if _MECHANISM not in _expect((yield None), _SASL).split(b"\0"):
        raise NotBound("the server does not offer it")
    nonce = b64encode(os.urandom(18))
    first = b"n=,r=" + nonce
    opening = _MECHANISM + b"\0" + struct.pack("!I", len(_HEADER + first)) + _HEADER + first
    challenge = _expect((yield opening), _CONTINUE)

    fields = {field[:1]: field[2:] for field in challenge.split(b",")}
    if not fields[b"r"].startswith(nonce) or not 0 < int(fields[b"i"]) <= _MOST_ITERATIONS:
        raise ValueError
    salted = hashlib.pbkdf2_hmac("sha256", _prepared(password).encode(), b64decode(fields[b"s"]), int(fields[b"i"]))
    last = b"c=" + b64encode(_HEADER + _fingerprint(certificate)) + b",r=" + fields[b"r"]
    transcript = b",".join([first, challenge, last])
    key = hmac.digest(salted, b"Client Key", "sha256")
    signature = hmac.digest(hashlib.sha256(key).digest(), transcript, "sha256")
    proof = bytes(a ^ b for a, b in zip(key, signature, strict=True))
    verifier = _expect((yield last + b",p=" + b64encode(proof)), _FINAL)

    expected = hmac.digest(hmac.digest(salted, b"Server Key", "sha256"), transcript, "sha256")
    if not hmac.compare_digest(verifier, b"v=" + b64encode(expected)):
        raise NotBound("the server does not know the password")
    _expect((yield None), _OK)
    yield None


def _expect(request: Request, code: int) -> bytes:
    if request[0] != code:
        raise NotBound("the server did not log us in with scram-sha-256. See its pg_hba.conf")
    return request[1]


def _fingerprint(certificate: bytes) -> bytes:
    """By the hash that it is signed with, or SHA-256 in place of a weak one."""
    try:
        algorithm = x509.load_der_x509_certificate(certificate).signature_hash_algorithm
    except UnsupportedAlgorithm:
        algorithm = None
    if algorithm is None:
        raise NotBound("the server's certificate is signed in a way that has no binding")
    return hashlib.new("sha256" if algorithm.name in ("md5", "sha1") else algorithm.name, certificate).digest()


def _prepared(password: str) -> str:
    """SASLprep (RFC 4013). Like Postgres, it leaves a password that the rules forbid as it is."""
    mapped = "".join(" " if stringprep.in_table_c12(c) else "" if stringprep.in_table_b1(c) else c for c in password)
    text = unicodedata.normalize("NFKC", mapped)
    if not text or any(table(c) for c in text for table in _PROHIBITED):
        return password
    right_to_left = [stringprep.in_table_d1(c) for c in text]
    if any(right_to_left) and (any(map(stringprep.in_table_d2, text)) or not (right_to_left[0] and right_to_left[-1])):
        return password
    return text
