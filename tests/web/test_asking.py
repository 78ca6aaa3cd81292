"""Keys and answers over HTTP."""


async def test_an_ask_is_answered_fails_stays_open_or_is_refused(workspace):
    api, run = await workspace.api("operator"), await workspace.run("listen", "waiting")
    ask, signal = f"runs/{run.id}/ask", f"runs/{run.id}/signal"
    for _ in range(2):
        await api.post(signal, name="note", payload="a", key="1")
        answer = await api.post(ask, name="note", payload="b", key="2")
        assert answer == {"key": "2", "status": "answered", "value": ["a", "b"], "error": None}

    failed = await api.post(ask, name="note", payload=5)
    assert (failed["status"], failed["error"]["code"]) == ("failed", "INVALID_INPUT")
    assert (await api.send("POST", ask, {"name": "note", "timeout": 301})).status == 422

    waiting = await api.post(ask, name="unheard of", payload=1, timeout=0)
    assert waiting["status"] == "open"
    assert [(each["name"], each["payload"]) for each in (await api.get(f"runs/{run.id}"))["unread"]] == [
        ("unheard of", 1)
    ]
    await run.cancel()
    assert (await api.send("POST", ask, {"name": "unheard of", "key": waiting["key"]})).status == 409
