"""The TLS settings of a connection to Postgres, by libpq's rules.

asyncpg would make them itself, but it does not know `sslrootcert=system`, and fails where it may not look into the
home folder, as under systemd's ProtectHome.
"""

from __future__ import annotations

import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from perdure.model.errors import InvalidInput
from perdure.store.options import Options


class _Context(ssl.SSLContext):
    server_name = ""  # with `hostaddr`, the certificate is for another name than the one that is dialled

    def wrap_bio(
        self, incoming: Any, outgoing: Any, server_side: bool = False, server_hostname: Any = None, session: Any = None
    ) -> ssl.SSLObject:
        return super().wrap_bio(incoming, outgoing, server_side, self.server_name or server_hostname, session)


def context_for(options: Options, server_name: str) -> ssl.SSLContext:
    """Its files are read for each connection, so one that is renewed needs no restart."""
    context = _Context(ssl.PROTOCOL_TLS_CLIENT)
    context.server_name = server_name
    context.check_hostname = options.sslmode == "verify-full"
    context.set_alpn_protocols(["postgresql"])
    context.minimum_version = _version(options.get("ssl_min_protocol_version") or "TLSv1.2")
    if newest := options.get("ssl_max_protocol_version"):
        context.maximum_version = _version(newest)
    _trust(context, options)
    if options.get("sslcertmode") != "disable" and (
        certificate := options.get("sslcert") or _at_home("postgresql.crt")
    ):
        key = options.get("sslkey") or _at_home("postgresql.key")
        with _reading(f"sslcert {certificate}" + (f" with sslkey {key}" if key else "")):
            context.load_cert_chain(certificate, key, lambda: options.get("sslpassword") or "")
    return context


def _trust(context: ssl.SSLContext, options: Options) -> None:
    optional = options.sslmode in ("allow", "prefer")
    authority = options.get("sslrootcert") or (None if optional else _at_home("root.crt"))
    revoked, folder = options.get("sslcrl"), options.get("sslcrldir")
    if authority is None:
        if options.sslmode.startswith("verify") or revoked or folder:
            asking = "sslcrl" if revoked else "sslcrldir" if folder else f"sslmode={options.sslmode}"
            raise InvalidInput(
                f"{asking} needs the certificate of the authority that signed the database's, and there is no "
                "~/.postgresql/root.crt. Add sslrootcert=/path/to/ca.pem to the URL, or sslrootcert=system for a "
                "public authority."
            )
        context.verify_mode = ssl.CERT_NONE
        return
    if authority == "system":
        context.load_default_certs()
    else:
        with _reading(f"sslrootcert {authority}"):
            context.load_verify_locations(authority)
    if (revoked := revoked or _at_home("root.crl")) or folder:
        with _reading(f"sslcrl {revoked or folder}"):
            context.load_verify_locations(revoked, folder)
        context.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN


def _at_home(name: str) -> str | None:
    path = os.path.expanduser(f"~/.postgresql/{name}")
    return path if os.path.exists(path) else None


def _version(name: str) -> ssl.TLSVersion:
    return ssl.TLSVersion[name.replace(".", "_")]


@contextmanager
def _reading(what: str) -> Iterator[None]:
    """The ssl module's errors do not say which file it was."""
    try:
        yield
    except OSError as error:
        why = (
            "it is not PEM, or its key or sslpassword does not fit"
            if isinstance(error, ssl.SSLError)
            else error.strerror
        )
        raise OSError(f"{what} cannot be read: {why}") from None
