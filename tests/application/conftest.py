"""Apps that are written out for one test, since what they do when they are imported is what is tested."""

import textwrap

import pytest

from tests.system.conftest import cluster, effects, make_cluster  # noqa: F401

HEAD = "import asyncio, os, time\nimport perdure\nfrom perdure import flow, step\nfrom tests.support.effects import *\n"


@pytest.fixture
def write_app(tmp_path):
    def write(source, name="app.py"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(HEAD + textwrap.dedent(source))
        return path

    return write
