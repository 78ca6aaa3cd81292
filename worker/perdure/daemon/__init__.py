"""The daemon: it keeps leases, executors and maintenance going, and never imports user code."""
