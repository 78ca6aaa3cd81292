"""A transaction step's receipt, where the step has done what it must not."""

import uuid
from contextlib import closing

import pytest

from perdure import StepError
from perdure.model.claims import Assignment
from perdure.model.idempotency import Receipt
from perdure.store.database import Database
from perdure.store.migrate import migrate
from perdure.store.transactions import transact


async def test_a_step_that_committed_by_itself_is_refused_and_never_run_again(database_url):
    with closing(Database(database_url, "test")) as database:
        await migrate(database)
    run, key, calls = Assignment(str(uuid.uuid4()), "pay", 1, 1, b"", b""), str(uuid.uuid4()), []

    async def body(connection):
        calls.append(await connection.execute("COMMIT"))
        return b"paid"

    for words in ("must not commit", "An earlier attempt committed"):
        with pytest.raises(StepError, match=words):
            await transact(database_url, run, Receipt(key, run.run_id, b"", ()), body)
    assert len(calls) == 1
