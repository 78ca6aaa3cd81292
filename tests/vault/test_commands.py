"""`perdure secret` and `perdure connection`."""

import stat

from perdure.store.database import Database
from perdure.store.encryption import Keys
from perdure.store.secrets import load_secrets
from tests.support.commands import Commands
from tests.vault.teams import APP, KEY


async def stored(url, workspace):
    database = Database(url, "test")
    try:
        return await load_secrets(database, workspace, Keys())
    finally:
        database.close()


async def test_values_come_from_standard_input_without_a_bom_or_a_last_newline(team, site, tmp_path):
    perdure = Commands(tmp_path, PERDURE_DATABASE_URL=site.cluster.url, PERDURE_WORKSPACE=team.name)

    assert perdure("secret", "set", "PEM", stdin="\ufeff two\nlines \r\n").out == "Stored PEM.\n"
    assert perdure("connection", "set", "crm", stdin="key-of-the-crm\n").out == "Connected crm.\n"

    assert (await stored(site.cluster.url, team.name)).values == {"PEM": " two\nlines "}
    assert team.got("token", await team.finish("asks")) == ["key-of-the-crm"]
    assert perdure("secret", "list").out.splitlines()[1].split()[0] == "PEM"
    assert perdure("connection", "list").out.splitlines()[1].split() == ["crm", "api_key", "connected"]
    perdure("secret", "delete", "PEN").refused(2, "Did you mean PEM?")
    perdure("secret", "set", "A", stdin="value", PERDURE_SECRET_KEY="").refused(1, "PERDURE_SECRET_KEY is not set")


async def test_after_a_rotation_the_old_key_is_not_needed(own, make_team, tmp_path, monkeypatch):
    perdure, other = Commands(tmp_path, PERDURE_DATABASE_URL=own.cluster.url), make_team(own)
    await own.team.client.connect("crm", "key-of-the-crm")
    await other.client.set_secret("STRIPE", "sk_live_hunter2")
    new = perdure("secret", "key").out.strip()

    perdure("secret", "rotate", PERDURE_SECRET_KEY=new).refused(1, "a key that PERDURE_SECRET_KEY lacks")
    assert perdure("secret", "rotate", "--json", PERDURE_SECRET_KEY=f"{new},{KEY}").json == {"rotated": 2}

    monkeypatch.setenv("PERDURE_SECRET_KEY", new)
    await own.cluster.worker(APP)
    assert own.team.got("token", await own.team.finish("asks")) == ["key-of-the-crm"]
    assert (await stored(own.cluster.url, other.name)).values == {"STRIPE": "sk_live_hunter2"}


def test_a_folder_with_an_embedded_database_keeps_a_key_of_its_own(tmp_path):
    perdure = Commands(tmp_path, PERDURE_SECRET_KEY="")
    perdure.write(
        "app.py",
        """
        import perdure

        @perdure.flow
        async def backwards(name: str = "") -> str:
            return name and perdure.secret(name).reveal()[::-1]
        """,
    )
    assert perdure("run", "app.py:backwards").json == ""

    perdure("secret", "set", "WORD", stdin="abcdef")

    assert perdure("run", "app.py:backwards", "--input", '{"name": "WORD"}').json == "fedcba"
    assert stat.S_IMODE((tmp_path / ".perdure" / "secret.key").stat().st_mode) == 0o600
