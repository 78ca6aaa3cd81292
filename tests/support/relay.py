"""A loopback TCP relay in which a test makes the network's faults, so that no server has to be touched."""

import socket
import threading
import time
from contextlib import suppress


class Relay:
    def __init__(self, target_port, listener=None, *, bandwidth=None):
        """`bandwidth` is in bytes a second, each way, and all connections share it."""
        self._up, self._down = _Wire(bandwidth), _Wire(bandwidth)
        self._target = ("127.0.0.1", target_port)
        self._listener = listener or socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._state = "open"
        self._links = set()
        self._trap = self._hold = None
        self._lock = threading.Lock()
        _in_background(self._accept)

    def cut(self, *, silent=False):
        """Hangs up on every connection. New ones are dropped too, or with `silent` never answered."""
        self._become("silent" if silent else "dropping")

    def mend(self):
        """Hangs up on what is left, and lets new connections through."""
        self._become("open")

    def stall(self, *, new_ones=False):
        """Nothing passes on the connections that exist, and neither end is told: they are half-open."""
        with self._lock:
            self._state = "stalling" if new_ones else "open"
            for link in self._links:
                link.flowing.clear()

    def cut_far_side(self, *, new_ones=False):
        """The server sees the connections that exist close, and the client is not told."""
        self.stall(new_ones=new_ones)
        with self._lock:
            for link in self._links:
                if link.server:
                    _hang_up(link.server)

    def resume(self):
        """What was sent on stalled connections arrives after all, however late."""
        with self._lock:
            self._state = "open"
            for link in self._links:
                link.flowing.set()

    def throttle(self, bandwidth):
        self._up.bandwidth = self._down.bandwidth = bandwidth

    def lose_answer(self, marker):
        """The next request that holds these bytes arrives, and its connection is cut when the answer comes.

        Returns an event that is set then. None takes the order back.
        """
        lost = threading.Event()
        with self._lock:
            self._trap = marker and (marker, lost)
        return lost

    def hold_request(self, marker):
        """Stalls the connection of the next request that holds these bytes. Returns an event that is set then."""
        held = threading.Event()
        with self._lock:
            self._hold = marker, held
        return held

    def close(self):
        self.cut()
        _hang_up(self._listener)
        self._listener.close()

    def _become(self, state):
        with self._lock:
            self._state = state
            for link in self._links:
                _hang_up(link.client)
                link.severed = True
                link.flowing.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                _in_background(self._serve, _Link(self._listener.accept()[0]))

    def _serve(self, link):
        with self._lock:
            state = self._state
            self._links.add(link)
            if state != "stalling":
                link.flowing.set()
        with suppress(OSError):
            if state in ("open", "stalling"):
                with socket.create_connection(self._target) as server:
                    link.server = server
                    answers = _in_background(link.copy, server, link.client, self._down, link.may_answer)
                    link.copy(link.client, server, self._up, lambda request: self._inspect(link, request))
                    answers.join()
            while state == "silent" and link.client.recv(65536):
                pass
        with self._lock:
            self._links.remove(link)
            link.client.close()

    def _inspect(self, link, request):
        with self._lock:
            if self._trap and self._trap[0] in request:
                link.lost, self._trap = self._trap[1], None
            if self._hold and self._hold[0] in request:
                link.flowing.clear()
                self._hold[1].set()
                self._hold = None
        return True


class _Wire:
    def __init__(self, bandwidth):
        self.bandwidth = bandwidth
        self._free_at = 0
        self._lock = threading.Lock()

    def carry(self, size):
        if bandwidth := self.bandwidth:
            with self._lock:
                arrives = self._free_at = max(self._free_at, time.monotonic()) + size / bandwidth
            time.sleep(max(0, arrives - time.monotonic()))


class _Link:
    def __init__(self, client):
        self.client = client
        self.server = None
        self.flowing = threading.Event()
        self.severed = False
        self.lost = None  # an event, once its next answer is to be lost

    def may_answer(self, _answer):
        if self.lost:
            self.lost.set()
        return not self.lost

    def copy(self, source, target, wire, passes):
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(65536)) and self.flowing.wait() and not self.severed and passes(data):
                wire.carry(len(data))
                target.sendall(data)
        self.flowing.wait()
        _hang_up(target)


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _in_background(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread
