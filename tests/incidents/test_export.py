"""Exporting a run, and replaying the file with no database."""

import base64
import json
import random
from urllib.parse import quote_plus

import pytest

import perdure
from perdure.testing import NotDurable, Simulator
from tests.incidents import app
from tests.incidents.conftest import APP, KEY
from tests.support.commands import Commands

SECRET = "sk-live/51H+abcdefghijklmnop"


async def exported(team, folder, flow, arguments, **options):
    run = await team.client.start(flow, arguments, key="the-run", **options)
    await team.reaches(run, "waiting")
    (folder / "run.json").write_text(team.perdure("export", "the-run").out)
    return run, folder / "run.json"


async def test_an_export_holds_no_secret_and_no_open_link_and_still_replays(team, tmp_path, monkeypatch):
    monkeypatch.setenv(*next(iter(KEY.items())))
    async with perdure.Client(team.perdure.env["PERDURE_DATABASE_URL"], workspace=team.name) as admin:
        await admin.set_secret("BANK_KEY", SECRET)
    spellings = [SECRET, quote_plus(SECRET), base64.b64encode(SECRET.encode()).decode()]
    run, path = await exported(team, tmp_path, "audited", {"note": f"The key: {' '.join(spellings)}"}, tags=[SECRET])
    file = json.loads(path.read_text())
    everything = path.read_bytes() + b"".join(map(base64.b64decode, [file["input"], *file["log"]]))
    token = (await run.info()).waits[0].link.rpartition("/")[2]
    assert [text for text in (*spellings, token) if text.encode() in everything] == []
    assert "given BANK_KEY in the clear" in team.perdure("export", "the-run", PERDURE_SECRET_KEY="").err
    assert file["steps"][0]["output"] == "Bearer [secret:BANK_KEY]"

    at_home = Commands(tmp_path)
    (verdict,) = at_home("verify", APP, "run.json", "--json").json
    assert (verdict["run_id"], verdict["outcome"], verdict["steps"]) == (run.id, "ok", 7)
    at_home.write("changed.py", APP.read_text().replace('size("plain")', 'size("fancy")'))
    changed = at_home("verify", "changed.py", "run.json")
    assert changed.code == 1 and "diverged" in changed.out and "fancy" in changed.out
    assert not (tmp_path / ".perdure").exists()


async def test_a_test_replays_an_export_and_a_spoilt_file_is_refused_with_a_reason(team, tmp_path):
    _, path = await exported(team, tmp_path, "taken_home", {"order": "A"})
    text = path.read_text()

    async def charges_first(order):
        await app.charge(order)

    with Simulator() as simulator:
        for saved in (text.encode(), text.replace("\n", "\r\n").encode("utf-16"), text.encode("utf-8-sig")):
            path.write_bytes(saved)
            await simulator.verify(path)
        file, chance = json.loads(text), random.Random(17)
        for spoilt, error in [
            (text[: len(text) // 2], perdure.InvalidInput),
            ("[]", perdure.InvalidInput),
            ("[" * 100_000, perdure.InvalidInput),
            (json.dumps(file | {"perdure_export": 2}), perdure.InvalidInput),
            (json.dumps(file | {"flow": "other"}), perdure.NotFound),
            (json.dumps(file | {"seed": ""}), NotDurable),
            *(
                (json.dumps(file | {"log": [base64.b64encode(chance.randbytes(40)).decode()]}), NotDurable)
                for _ in range(20)
            ),
        ]:
            path.write_text(spoilt)
            with pytest.raises(error):
                await simulator.verify(path)

        path.write_text(text)
        simulator.replace(app.taken_home, charges_first)
        with pytest.raises(NotDurable, match='the log has step "reserve"'):
            await simulator.verify(str(path))
