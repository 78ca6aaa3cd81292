"""The credentials that triggers use, and the text of their errors."""

from __future__ import annotations

from perdure.model.errors import PerdureError
from perdure.model.secrets import MissingSecret, Secret, use_in_this_task
from perdure.model.text import readable
from perdure.store.database import Database
from perdure.store.encryption import Keys
from perdure.store.secrets import load_secrets


async def use_secrets_of(database: Database, workspace: str) -> None:
    """Makes the workspace's secrets readable for the rest of this task, which must not serve another workspace."""
    use_in_this_task(await load_secrets(database, workspace, Keys()))


def credential(name: str | None) -> str:
    """The value of a trigger's secret. From then on it is censored in logs and in the input of runs."""
    # One that was read from a file often ends in a newline, and an empty one would let anybody in.
    if value := Secret(name or "").reveal().strip():
        return value
    raise MissingSecret(f"The secret {name} is empty. Give it a value with `perdure secret set {name}`.")


def explain(error: Exception) -> str:
    return readable(str(error) if isinstance(error, PerdureError) else f"{type(error).__name__}: {error}", 1000)
