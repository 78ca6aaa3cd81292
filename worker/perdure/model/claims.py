"""How a claim begins and the ways in which it ends."""

import msgspec

from perdure.model.effects import NewRun
from perdure.model.errors import Damaged, Unavailable
from perdure.model.inbox import EventsTaken
from perdure.model.text import readable
from perdure.model.units import Micros

# The reason of a claim when there is no other build to offer the run to. See perdure.pass_on.
LAST_RESORT = "last_resort"
# The reason of a claim after the run's shared process was lost.
EVICTED = "evicted"


class Assignment(msgspec.Struct, array_like=True):
    """A claimed run, with the fields of `perdure.assignment` in their order."""

    run_id: str
    flow: str
    version: int
    epoch: int
    seed: bytes
    input: bytes | None  # None until the run's larger payloads are loaded
    workspace: str = "default"
    tags: list[str] = []
    lineage: list[str] = []
    step_budgets: int = 1
    token: int = 0
    reason: str = "start"
    entries: int = 0
    commits: int = 0
    crashes: int = 0
    elapsed: float = 0.0
    mail: int = 0
    flow_id: int = 0
    secrets_stamp: int = 0  # 0 if its workspace has no stored secret
    created_at: Micros = 0
    shared: bool = False  # whether its flow's runs share processes
    trace: str = ""  # the context that it was started in; see model/traces.py
    started_by: str = ""  # its parent's id, if it has a trace
    state: bytes | None = None  # not in the SQL type, and so last

    @property
    def suspect(self) -> bool:
        """Whether it may be what ended its last process. It then shares none, so that it is found alone."""
        return self.crashes > 0 or self.reason in (EVICTED, "step_killed")

    @property
    def resumed(self) -> bool:
        return self.epoch > 1 or self.entries > 0


class _Ending(msgspec.Struct, frozen=True, tag_field="ending", omit_defaults=True):
    """The tags and field names are read by `perdure.end_claim`."""


class Completed(_Ending, frozen=True, tag="completed"):
    output: bytes


class Failed(_Ending, frozen=True, tag="failed"):
    error: bytes


class Continued(_Ending, frozen=True, tag="continued"):
    run: NewRun
    events: list[EventsTaken]  # so that the next run does not take them again


class Cancelled(_Ending, frozen=True, tag="cancelled"):
    """The flow was told of a cancel, and has exited. `note` says what went wrong in its clean-up."""

    reason: str
    note: str | None = None


class Parked(_Ending, frozen=True, tag="parked"):
    reason: str
    topics: list[str]
    mail: int
    until: Micros | None = None


class Diverged(_Ending, frozen=True, tag="diverged"):
    reason: str
    by_input: bool = False  # the input was meant for another build, which is usual during a deploy


class Halted(_Ending, frozen=True, tag="halted"):
    """The run cannot go on until someone acts. `by` is `storage`, `safety` or `error`."""

    by: str
    reason: str


class Released(_Ending, frozen=True, tag="released"):
    """Any worker may claim the run again. `why` becomes the next claim's reason."""

    why: str
    reason: str | None = None
    until: Micros | None = None


Ending = Completed | Failed | Continued | Cancelled | Parked | Diverged | Halted | Released
FINAL_ENDINGS = (Completed, Failed, Continued, Cancelled)


def storage_trouble(error: Unavailable | Damaged, now: Micros) -> Ending:
    """A run whose log cannot be read waits or pauses. It never starts over."""
    if isinstance(error, Damaged):
        return Halted("storage", readable(f"{error} Resume the run once that is fixed."))
    return Released("storage", readable(f"Waiting for storage: {error}"), until=now + 3_000_000)
