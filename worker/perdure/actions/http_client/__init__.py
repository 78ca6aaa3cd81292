"""The `http` action. The folder has another name, since a module called `http` would hide the action."""
