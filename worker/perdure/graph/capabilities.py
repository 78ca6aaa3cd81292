"""What a worker has for graph flows. A run goes only to a worker that has all that its document uses."""

from collections.abc import Iterable
from importlib.util import find_spec

from perdure import actions
from perdure.model.documents import DOCUMENT_FORMAT
from perdure.model.permits import capability_of, defined_limits

ACTIONS = tuple(actions.__all__)
# A user's step may have one of these names too, so each has a capability that no step can be called.
MESSAGE_ACTIONS = {use: f"the action {use}" for use in ("signal", "emit", "receive")}
TABLE_ACTIONS = ("read", "sql", "db_read", "db_write", "write")
# Every document uses it, so a worker of an older release leaves a newer format alone.
FORMAT = f"document format {DOCUMENT_FORMAT}"


def capabilities(steps: Iterable[str]) -> list[str]:
    limits = map(capability_of, defined_limits)
    return [
        FORMAT,
        *ACTIONS,
        *MESSAGE_ACTIONS.values(),
        *(TABLE_ACTIONS if find_spec("duckdb") else ()),
        *steps,
        *limits,
    ]
