import pytest

from perdure.engine import execution
from perdure.engine.replay import Replay
from tests.engine.steps import done


@pytest.fixture(autouse=True)
def nothing_done():
    done.clear()


@pytest.fixture
def in_pieces(monkeypatch):
    """Every log is replayed as a long one is, and each entry is a piece."""

    def replay(log):
        async def read():
            for entry in log:
                yield [entry]

        return Replay(read)

    monkeypatch.setattr(execution, "Replay", replay)
