"""Python runs this first in each of a host's processes. It makes the two faults that cannot be made from outside."""

import errno
import os
import time

if skew := float(os.environ["CHAOS_SKEW"]):
    import time_machine

    time_machine.travel(time.time() + skew).start()

_fork = os.fork


def _fork_unless_short():
    """RLIMIT_NPROC does not bind root, which the tests may run as, so this stands in for it."""
    if os.path.exists(os.environ["CHAOS_NO_FORKS"]):
        raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))
    return _fork()


os.fork = _fork_unless_short
