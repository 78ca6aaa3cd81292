"""Telling the database's time from a worker's uptime: never ahead, and as little behind as its answers allow."""

from perdure.executor.protocol import uptime
from perdure.model.units import Micros

_DRIFT = 500  # microseconds a second: the fastest that NTP slews a clock


class DatabaseClock:
    def __init__(self) -> None:
        self.offset: Micros = 0  # the database's time at uptime 0
        self._read_at = 0.0

    def now(self) -> Micros:
        return self.offset + int(uptime() * 1e6)

    def read(self, now: Micros, sent: float, received: float) -> Micros:
        """The database's time at uptime 0, given that it said `now` between these two uptimes.

        One slow answer must not set the clock back, since a sleep that began then would end early.
        """
        least, most = now - int(received * 1e6), now - int(sent * 1e6)
        known = self.offset - int(_DRIFT * (received - self._read_at))
        # Past `most`, the database's clock was set back, or it is another server's.
        self.offset, self._read_at = known if least < known <= most else least, received
        return self.offset
