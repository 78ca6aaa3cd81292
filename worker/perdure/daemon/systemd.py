"""Telling systemd that the daemon is ready, alive or stopping. Under any other supervisor this does nothing."""

from __future__ import annotations

import asyncio
import os
import socket
from contextlib import suppress


class Systemd:
    def __init__(self) -> None:
        # Taken out of the environment, so that no step's subprocess takes itself for the service.
        self._address = os.environ.pop("NOTIFY_SOCKET", "")
        micros, watched = os.environ.pop("WATCHDOG_USEC", ""), os.environ.pop("WATCHDOG_PID", str(os.getpid()))
        self._patience = int(micros) / 1e6 if micros.isdecimal() and watched == str(os.getpid()) else 0

    async def attend(self, stop: asyncio.Event) -> None:
        """Awaited once the daemon serves, and returns when it is to stop."""
        self._tell("READY=1")
        if self._patience:
            self._reassure()
        await stop.wait()
        self._tell("STOPPING=1")

    def _reassure(self) -> None:
        """Pings systemd's watchdog from the loop that heartbeats.

        It does so even while the database is down, since a restart fixes only a stuck loop.
        """
        self._tell("WATCHDOG=1")
        asyncio.get_running_loop().call_later(self._patience / 3, self._reassure)

    def _tell(self, state: str) -> None:
        if self._address:
            address = "\0" + self._address[1:] if self._address.startswith("@") else self._address
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto(state.encode(), address)
