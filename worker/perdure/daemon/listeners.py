"""The sockets on which a worker listens."""

import os
import socket

from perdure.model.errors import InvalidInput


def open_listener(address: tuple[str, int]) -> socket.socket:
    """An empty host, like `::`, means every interface, over IPv4 and, where the system has it, IPv6."""
    host, port = address
    if host in ("", "::") and socket.has_dualstack_ipv6():
        return socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True, backlog=1024)
    return socket.create_server(address, family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=1024)


def listen_on(address: tuple[str, int], flag: str) -> socket.socket:
    """The daemon holds the port, so that it stays the same, and callers only wait, while the sidecar is replaced."""
    try:
        return open_listener(address)
    except OSError as error:
        raise InvalidInput(f"Cannot listen on {refusal(address, error)}. Give {flag} another address.") from None


def refusal(address: tuple[str, int], error: OSError) -> str:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return f"{format_address(address)}: {cause}"


def format_address(address: tuple[str, int]) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
