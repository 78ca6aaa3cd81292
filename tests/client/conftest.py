from tests.system.conftest import cluster, effects, make_cluster  # noqa: F401
