"""What the daemons load."""

from tests.chaos.flows import hostile, lifecycle, messages, output, plain, releases  # noqa: F401
