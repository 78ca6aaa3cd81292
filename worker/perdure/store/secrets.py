"""Reading a workspace's stored secrets."""

from perdure.model.secrets import Locked, Stored
from perdure.store.database import Database
from perdure.store.encryption import Keys, Label


async def load_secrets(database: Database, workspace: str, keys: Keys) -> Stored:
    """Loads a workspace's secrets. One that cannot be decrypted stops only the runs that use it."""
    stored = Stored(workspace)
    for name, encrypted, stamp in await database.fetch("sealed_secrets", workspace):
        stored.stamp ^= stamp
        try:
            stored.values[name] = keys.decrypt(encrypted, Label("secret", workspace, name)).decode()
        except Locked as error:
            stored.locked[name] = str(error)
    return stored
