from tests.system.conftest import effects, make_cluster  # noqa: F401
