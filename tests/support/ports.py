"""Ports for servers that cannot choose their own."""

import socket
from contextlib import ExitStack


def free_ports(count):
    with ExitStack() as held:
        return [held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]
