"""Planning a new run that replays a finished one: which results it reuses, and which work it does again."""
