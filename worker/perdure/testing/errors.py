"""How the test kit fails a test."""


class Stuck(AssertionError):
    """The run has not ended, and skipping time will not end it: it may need a signal or an answer."""


class NotDurable(AssertionError):
    """Raised by `crash_test` when a crash at some moment changes what the flow does."""
