import pytest

from tests.releases.checkout import Release
from tests.system.conftest import cluster, effects, make_cluster

__all__ = ["cluster", "effects", "make_cluster"]


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    return Release(tmp_path_factory.mktemp("release"))


@pytest.fixture
def migrated():
    """These tests begin from an earlier release's schema."""
    return False
