"""Polls and feeds on real workers, against servers on loopback."""

import asyncio
import json

from perdure.store.queries import query
from perdure.triggers.polls import MAX_ANSWER
from tests.support.waiting import until
from tests.support.web import HOLD, Answer, Web, redirect
from tests.triggers.samples import entry, rss
from tests.triggers.test_sidecar import is_gone

SECRET = "s3cret-of-the-poll"


def watching(cluster, *flags, env=None, **triggers):
    return cluster.worker("polls", *flags, env={"TRIGGERS": json.dumps(triggers), "POLL_SECRET": SECRET, **(env or {})})


def failing(words):
    return lambda trigger: trigger.failures and words in trigger.last_error


def noted(effects, name):
    return [int(path.name.rpartition("-")[2]) for path in effects.folder.glob(f"{name}-*")]


async def test_each_item_of_an_untidy_feed_fires_once_across_replicas_and_restarts(cluster, web):
    async def titles(runs):
        await cluster.outputs("news", runs)
        await cluster.two_more_firings("news")
        return [[item["title"] for item in items] for items in await cluster.outputs("news")]

    entries = [entry("b", day=2), entry("c", day=3), entry("a", day=1), entry("b", day=2), entry("d", day=4, guid=None)]
    triggers = {"news": {"type": "rss", "url": web.on("/feed", rss(*entries))}}
    workers = await asyncio.gather(*(watching(cluster, **triggers) for _ in range(2)))
    assert await titles(1) == [["a", "b", "c", "d"]]

    await asyncio.gather(*(worker.stop() for worker in workers))
    web.on("/feed", rss(*reversed(entries), entry("back-dated", day=1), entry("reuses a guid", day=5, guid="a")))
    await watching(cluster, news=triggers["news"] | {"every": 0.15})
    assert (await titles(2))[1:] == [["back-dated", "reuses a guid"]]

    web.on(
        "/feed", lambda asked: Answer(b"", 304) if asked.headers["If-None-Match"] else Answer(rss(), 200, {"ETag": "1"})
    )
    await until(lambda: web.requests[-1].headers["If-None-Match"])
    await cluster.two_more_firings("news")
    web.on("/feed", rss(*entries, entry("e", day=6)))
    assert (await titles(3))[2:] == [["e"]]


async def test_a_polled_batch_is_one_run_and_the_cursor_moves_only_with_it(cluster, web):
    def orders(asked):
        after = int(asked.query.get("after", 0))
        page = [{"n": n} for n in range(max(after, 1), min(after + 50, 150) + 1)]  # it repeats the cursor's own
        return {"data": {"orders": page}} if asked.headers["Authorization"] == f"Bearer {SECRET}" else Answer(b"", 401)

    poll = {"type": "poll", "url": web.on("/orders", orders), "items": "data.orders", "id": "n"}
    await watching(
        cluster,
        fragile=poll | {"cursor": "data.orders.-1.n", "cursor_param": "after", "secret": "POLL_SECRET"},
        fresh={"type": "poll", "url": web.on("/list", ["old"], ["old", "new"]), "backfill": False},
        counted={"type": "poll", "function": "count"},
    )
    await cluster.trigger("fragile", failing("Paused (safety)"))
    await cluster.client.clear("fragile")
    await cluster.outputs("fragile", 3)
    await cluster.two_more_firings("fragile")
    assert await cluster.outputs("fragile") == [[{"n": n + 1} for n in range(at, at + 50)] for at in (0, 50, 100)]
    assert await cluster.outputs("fresh", 1) == [["new"]]
    assert await cluster.outputs("counted", 3) == [["same", "same", page] for page in range(3)]


async def test_a_poll_that_fails_says_why_and_recovers(cluster, web):
    with Web("127.0.0.2") as denied, Web() as elsewhere:
        keyed = {"secret": "POLL_SECRET", "header": "X-Key"}
        troubles = {
            "status": (Answer(b"", 503), {}, "answered 503"),
            "slow": (HOLD, {"timeout": 0.2}, "within 0.2 s"),
            "large": (bytes(MAX_ANSWER + 1), {"every": 3600}, "past the limit of 8 MiB"),
            "html": (b"<html>Sign in</html>", {}, "is not JSON"),
            "shape": ({"item": []}, {}, "Did you mean item?"),
            "nameless": ([{"id": 1}], {"id": "key"}, 'No item has "key"'),
            "no_feed": (b"/etc/passwd", {"type": "rss"}, "not an RSS or Atom feed"),
            "denied": (redirect(denied.url), {}, "denied range"),
            "keyed": (redirect(elsewhere.url), keyed, "answered 302"),
            "unset": ([], {"secret": "UNSET"}, "UNSET is not set"),
        }
        polls = {
            name: {"type": "poll", "url": web.on(f"/{name}", answer)} | more
            for name, (answer, more, _) in troubles.items()
        }
        await watching(cluster, env={"PERDURE_DENY": "127.0.0.2/32"}, **polls)
        for name, (_, _, words) in troubles.items():
            await cluster.trigger(name, failing(words))
        assert denied.requests == elsewhere.requests == await cluster.client.runs() == []
    assert await cluster.sql(query("failing_triggers")) == len(troubles)

    web.on("/status", [1])
    assert await cluster.outputs("status", 1) == [[1]]
    mended = await cluster.trigger("status")
    assert mended.failures == 0 and mended.last_error_at < mended.last_success_at


async def test_a_poll_function_that_hangs_dies_or_raises_harms_nothing(cluster, effects):
    worker = await watching(cluster, unruly={"type": "poll", "function": "unruly", "timeout": 1})
    await cluster.trigger("unruly", failing("took more than 1 s"))
    effects.open("abort")
    await cluster.trigger("unruly", failing("exit status 3"))
    await until(lambda: all(map(is_gone, noted(effects, "sleeper"))), "the function's children to end")
    effects.open("raise")
    await cluster.trigger("unruly", failing("ValueError: bad key [secret:POLL_SECRET]"))
    effects.open("behave")
    await cluster.outputs("unruly", 1)
    await cluster.two_more_firings("unruly")
    assert await cluster.outputs("unruly") == [[{"id": 1}]]
    assert worker.events("the key is [secret:POLL_SECRET]") and SECRET not in worker.output


async def test_a_worker_that_stops_lets_its_poll_processes_end_their_lifespans(cluster, effects):
    worker = await watching(cluster, count={"type": "poll", "function": "count", "every": 3600})
    await cluster.outputs("count", 1)
    assert (await worker.stop(), len(noted(effects, "ended"))) == (0, 1)


async def test_what_a_poll_function_started_dies_with_the_daemon(cluster, effects):
    worker = await watching(cluster, unruly={"type": "poll", "function": "unruly"})
    await until(lambda: noted(effects, "sleeper"))
    family = [process.pid for process in worker.family()]
    worker.kill()
    await until(lambda: all(map(is_gone, family)), "every process to end")


async def test_a_worker_that_thaws_in_a_turn_that_another_has_taken_starts_no_run(cluster, effects):
    poll = {"type": "poll", "function": "held", "timeout": 120}
    frozen = await watching(cluster, "--lease", "1", held=poll)
    await until(lambda: noted(effects, "held"))
    frozen.freeze()
    effects.open("held")
    await watching(cluster, held=poll)
    await cluster.outputs("held", 1)
    frozen.thaw()
    await frozen.logged("turn dropped: another worker or version has it")
    assert await cluster.outputs("held") == [["only"]]


async def test_a_worker_that_stops_gives_its_turn_back_at_once(cluster, effects):
    poll = {"type": "poll", "function": "held", "timeout": 3600}
    first = await watching(cluster, "--lease", "1h", held=poll)
    await until(lambda: noted(effects, "held"))
    assert await first.stop() == 0
    effects.open("held")
    await watching(cluster, held=poll)
    assert await cluster.outputs("held", 1) == [["only"]]
