"""The child processes: the fork server that imports the app, and the executors forked from it."""
