"""The worker's flags for production."""

from pathlib import Path

import pytest

from tests.support.commands import Commands

APP = Path(__file__).parent / "apps" / "watched.py"


async def test_denied_ranges_reach_the_executors(cluster):
    await cluster.worker(APP, "--deny", "10.0.0.0/8,fc00::/7", "--deny", "192.168.0.0/16")
    assert await cluster.result("environment", names=["PERDURE_DENY"]) == ["10.0.0.0/8,fc00::/7,192.168.0.0/16"]


@pytest.mark.parametrize(
    ("flags", "env", "words"),
    [
        (["--deny", "10.0.0.0/33"], {}, "A denied range must be like"),
        ([], {"PERDURE_DENY": "10.0.0.0/8, intranet"}, "'intranet'"),
        ([], {"PERDURE_HTTP_PROXY": "socks5://127.0.0.1:1080"}, "PERDURE_HTTP_PROXY must be like"),
        (["--retention", "0"], {}, "To keep runs for ever"),
    ],
)
def test_a_bad_setting_stops_the_worker_before_it_starts(tmp_path, database_url, flags, env, words):
    Commands(tmp_path)("worker", APP, "--database-url", database_url, *flags, **env).refused(2, words)
