"""The child processes: the fork server that imports the app, and the executors forked from it."""

import perdure.table_wiring  # noqa: F401
