"""Replay makes a new run from a finished one, reusing as much of it as was asked."""

import asyncio
import itertools
import json
import random

import msgspec
import pytest

import perdure
from perdure import InvalidInput, NotFound, Refused
from tests.support.waiting import PATIENCE, until


@pytest.fixture
async def worker(cluster):
    return await cluster.worker("replays", "--slots", "4")


async def failed(run):
    with pytest.raises(perdure.RunFailed):
        await run.result(PATIENCE)
    return run


async def failure_of(cluster, flow, **options):
    return await failed(await cluster.client.start(flow, version=1, **options))


async def outcome(cluster, run):
    """Its result, or why there is none: a run that pauses would never end."""
    info = await cluster.reaches(run, where=lambda info: info.status.finished or info.status == "paused")
    return info.output or info.error or info.reason


async def replayed(run, **how):
    new = await run.replay(**how)
    return new, await new.result(PATIENCE)


async def test_a_replay_is_a_new_run_that_links_to_the_old_one_and_leaves_it_alone(cluster, worker, effects):
    old = await failure_of(cluster, "line", key="order-1", tags=["eu"], priority=3)
    before = await old.info()
    effects.open("mended")

    new, result = await replayed(old)

    assert result[1:] == effects.names(new) == ["first", "second", "fragile", "last"]
    assert {e.key for e in effects.all(run=old)}.isdisjoint(e.key for e in effects.all(run=new))
    info = await new.info()
    assert (info.replay_of, info.version, info.tags, info.priority, info.key) == (old.id, 1, ["eu"], 3, None)
    assert [claim.reason for claim in info.claims] == ["replay"]
    after = await old.info()
    assert [noted.action for noted in after.audit] == ["replay"]
    assert msgspec.structs.replace(after, audit=[]) == before


async def test_from_the_failed_step_nothing_earlier_is_repeated_and_its_key_is_the_same(cluster, worker, effects):
    old = await failure_of(cluster, "line")
    again = await failed(await old.replay(from_failed=True))
    effects.open("mended")

    new, result = await replayed(again, from_failed=True)

    assert result[1:] == ["first", "second", "fragile", "last"]
    assert effects.names() == ["first", "second", "fragile", "fragile", "fragile", "last"]
    assert len({effect.key for effect in effects.all("fragile")}) == 1
    info = await new.info()
    assert [(step.key, step.epoch) for step in info.steps] == [("do", 0), ("do#2", 0), ("fragile", 1), ("do#3", 1)]
    assert ([line.message for line in await new.logs()], info.spent) == (["begun"], 0)


async def test_from_a_named_step_that_step_and_all_after_it_run_again(cluster, worker, effects):
    effects.open("mended")
    old = await cluster.client.start("line", version=1)
    result = await old.result(PATIENCE)

    for name, expected in {"do#2": ["second", "fragile", "last"], "do": result[1:], "do#3": ["last"]}.items():
        new, same = await replayed(old, from_step=name)
        assert (same, effects.names(new)) == (result, expected)

    with pytest.raises(InvalidInput, match=r'no step "fragil"\. Did you mean fragile\?'):
        await old.replay(from_step="fragil")
    with pytest.raises(Refused, match="is completed, so it has no failed step"):
        await old.replay(from_failed=True)
    with pytest.raises(InvalidInput, match="not both"):
        await old.replay(from_failed=True, from_step="do")


async def test_only_a_finished_run_is_replayed_and_a_cancelled_one_goes_on_where_it_stopped(cluster, worker, effects):
    old = await cluster.start("stuck")
    cut_short = await effects.seen("held")
    with pytest.raises(Refused, match="is running, and only a finished run can be replayed"):
        await old.replay()
    await old.cancel()

    new = await old.replay(from_failed=True)
    assert (await effects.seen("held", run=new)).key == cut_short.key
    effects.open("held")

    assert await new.result(PATIENCE) == ["first", "held", "last"]
    assert effects.names(new) == ["held", "last"]


async def test_what_a_failure_led_to_is_left_out(cluster, worker, effects):
    old = await failure_of(cluster, "undone")
    effects.open("mended")

    new, result = await replayed(old, from_failed=True)

    assert (effects.names(old), effects.names(new)) == (["charge", "fragile", "refund"], ["fragile"])
    assert result == "fragile"
    assert [step.output for step in (await new.info()).steps] == ["charge", "fragile"]


async def test_of_parallel_steps_only_those_that_did_not_complete_run_again(cluster, worker, effects):
    old = await cluster.start("gathered")
    effects.open("slow")
    await cluster.reaches(old, where=lambda info: any(step.output == "after slow" for step in info.steps))
    effects.open("fail")
    await failed(old)
    loop = await failure_of(cluster, "items")
    effects.open("mended")
    effects.open("cut short")

    new, result = await replayed(old, from_failed=True)
    assert result == ["quick", "fragile", ["slow", "after slow"], "cut short"]
    assert sorted(effects.names(new)) == ["cut short", "fragile"]

    new, result = await replayed(loop, from_failed=True)
    assert result == [f"item {n}" for n in range(8)]
    assert sorted(effects.names(loop) + effects.names(new)) == sorted([*result, "item 2"])


def random_tree(chance, names, depth=3):
    """A program and its result."""
    if depth == 0 or (depth < 3 and chance.random() < 0.3):
        name = "!" * (chance.random() < 0.15) + str(next(names))
        return name, name
    parts, results = zip(*(random_tree(chance, names, depth - 1) for _ in range(chance.randint(2, 3))), strict=True)
    return [chance.choice(["sequence", "gather", "each", "group", "race", "timeout"]), *parts], list(results)


async def test_however_steps_are_nested_no_completed_one_runs_again(cluster, worker, effects):
    await cluster.client.configure(replays_per_minute=1000)
    trees = (random_tree(random.Random(seed), itertools.count()) for seed in itertools.count())
    programs = list(itertools.islice((pair for pair in trees if "!" in str(pair)), 60))
    olds = [await cluster.start("program", tree=tree) for tree, _ in programs]
    # A replay that fails in its turn must hand on all that it was given.
    agains = await asyncio.gather(*[(await failed(old)).replay(from_failed=True) for old in olds])
    await asyncio.gather(*map(failed, agains))
    effects.open("mended")
    news = [await again.replay(from_failed=True) for again in agains]

    for (tree, result), *chain in zip(programs, olds, agains, news, strict=True):
        assert await outcome(cluster, chain[-1]) == result, tree
        completed = set()
        for run in chain:
            assert completed.isdisjoint(effects.names(run)), tree
            completed |= {step.output for step in (await run.info()).steps if step.status == "completed"}


async def test_signals_races_clocks_and_children_before_the_failure_are_reused(cluster, worker, effects):
    old = await cluster.start("waits")
    await old.signal("go", "now")
    await failed(old)
    effects.open("mended")

    new = await old.replay(from_failed=True)
    await cluster.reaches(new, "waiting", reason="its child listener")
    (listener,) = await cluster.client.runs(flow="listener")
    await cluster.client.run(listener.id).signal("news", "good")

    assert await new.result(PATIENCE) == ["child", "now", "good"]
    assert effects.names(new) == ["fragile"]
    assert len(effects.all("child")) == 1


async def test_a_link_that_was_sent_out_and_the_state_carry_over(cluster, worker, effects):
    question = await failure_of(cluster, "asks")
    cart = await cluster.start("shop")
    await cart.signal("add")
    await cart.signal("add")
    await failed(cart)
    effects.open("mended")

    new = await question.replay(from_failed=True)
    await cluster.reaches(new, "waiting")
    await cluster.client.answer(effects.names(question)[0].removeprefix("sent "), perdure.Decision(True))
    assert await new.result(PATIENCE) is True
    assert effects.names(new) == ["fragile"]

    new = await cart.replay(from_failed=True)
    await new.signal("add")
    assert await new.result(PATIENCE) == [2, 3]


async def test_a_failed_child_goes_on_from_its_failed_step_with_the_same_idempotency_key(cluster, worker, effects):
    old = await failure_of(cluster, "parent")
    effects.open("mended")

    _, result = await replayed(old, from_failed=True)

    assert result == ["first", "in child", "fragile"]
    assert effects.names() == ["first", "in child", "fragile", "fragile"]
    assert len({effect.key for effect in effects.all()}) == 3


@pytest.mark.parametrize("in_folder", [False, True], ids=["postgres", "folder"])
async def test_a_replay_needs_nothing_of_the_old_run_once_it_is_made(cluster, effects, tmp_path, in_folder):
    flags = ("--storage", (tmp_path / "store").as_uri()) if in_folder else ()
    first = await cluster.worker("replays", *flags)
    old = await failure_of(cluster, "large")
    first.kill()
    new = await old.replay(from_failed=True)

    await cluster.sql("DELETE FROM perdure.runs WHERE id <> $1", new.id)
    for table in ("journal", "checkpoints", "claims", "unsealed"):
        await cluster.sql(f"DELETE FROM perdure.{table} WHERE run_id <> $1", new.id)
    await cluster.sql("DELETE FROM perdure.objects WHERE NOT starts_with(name, $1)", new.id)
    for file in tmp_path.glob("store/**/*.zst"):
        if new.id not in str(file):
            file.unlink()
    effects.open("mended")
    await cluster.worker("replays", *flags)

    assert await outcome(cluster, new) == [True, "fragile"]
    assert effects.names() == ["a", "b", "fragile", "fragile"]


async def test_on_another_version_a_renamed_step_is_mapped_or_refused_by_name(cluster, worker, effects):
    old = await failure_of(cluster, "line")
    effects.open("mended")
    for renames, words in [
        ({}, 'has no step "do", whose result the replay would reuse'),
        ({"do": "bil"}, r"do=bil names a step that the new version lacks\. Did you mean bill\?"),
        ({"done": "bill"}, 'The run has no step "done" to rename'),
    ]:
        with pytest.raises(Refused, match=words):
            await old.replay(from_failed=True, version=2, map=renames)
    with pytest.raises(NotFound, match="no version 3; it has 1, 2"):
        await old.replay(version=3)
    assert len(await cluster.client.runs()) == 1

    new, result = await replayed(old, from_failed=True, version=2, map={"do": "bill"})
    assert result == ["first", "second", "fragile", "billed last"]
    assert (effects.names(new), (await new.info()).version) == (["fragile", "bill last"], 2)
    assert (await replayed(old, version=2))[1] == ["billed first", "billed second", "fragile", "billed last"]


async def test_a_child_that_is_started_over_does_not_repeat_its_transaction(cluster, worker, effects):
    await cluster.sql("CREATE TABLE debits ()")
    old = await failure_of(cluster, "creditor")
    effects.open("mended")
    await replayed(old, from_failed=True)
    assert await cluster.sql("SELECT count(*) FROM debits") == 1


BOOKINGS = "CREATE TABLE bookings (cents int, key text UNIQUE, id text UNIQUE)"
BOOKED = "SELECT ARRAY(SELECT cents FROM bookings ORDER BY cents)"


async def test_each_input_of_a_transaction_commits_once_under_a_key_of_its_own(cluster, worker, effects):
    await cluster.sql(BOOKINGS)
    old = await cluster.start("sale")
    await old.result(PATIENCE)
    effects.open("dearer")
    effects.open("hold")

    both = [await old.replay(from_step="price") for _ in range(2)]
    await until(lambda: cluster.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'transactionid'"))
    effects.open("commit")

    assert [await new.result(PATIENCE) for new in both] == [250, 250]
    effects.close("dearer")
    assert (await replayed(both[0], from_step="price"))[1] == 100
    assert (await cluster.sql(BOOKED), len(effects.all("booked"))) == ([100, 250], 1)


async def test_a_run_whose_input_changed_after_its_transaction_committed_says_so(cluster, effects):
    await cluster.sql(BOOKINGS)
    first = await cluster.worker("replays", "--lease", "3s")
    effects.open("hold")
    run = await cluster.start("fickle")
    await effects.seen("booked")
    first.freeze(executors=False)
    effects.open("commit")
    await until(lambda: cluster.sql(BOOKED))
    first.kill()
    # Without the mark that the step began, the log has nothing to diverge from.
    await cluster.sql("WITH unmarked AS (DELETE FROM perdure.journal) UPDATE perdure.heads SET entries = 0")
    effects.open("dearer")
    await cluster.worker("replays")

    with pytest.raises(perdure.RunFailed, match="the flow now gives it another input"):
        await run.result(PATIENCE)
    assert await cluster.sql(BOOKED) == [100]


@pytest.mark.parametrize("flow", ["sale", "order"])
async def test_the_transactions_of_release_0_1_are_known_from_its_logs(cluster, worker, effects, flow):
    await cluster.sql(BOOKINGS)
    old = await cluster.start(flow)
    await old.result(PATIENCE)
    # It dropped a top-level run's receipts, and kept a child's with no input.
    await cluster.sql("DELETE FROM perdure.receipts WHERE run_id = $1", old.id)
    await cluster.sql("UPDATE perdure.receipts SET fingerprint = NULL, secrets = NULL")
    await cluster.sql("UPDATE perdure.migrations SET applied_at = now()")
    first = (await old.info()).steps[0].key

    assert ((await replayed(old, from_step=first))[1], await cluster.sql(BOOKED)) == (100, [100])
    await cluster.sql("UPDATE perdure.migrations SET applied_at = '2000-01-01'")
    effects.open("dearer")
    assert ((await replayed(old, from_step=first))[1], await cluster.sql(BOOKED)) == (250, [100, 250])


async def test_what_a_replay_committed_under_release_0_1_is_not_committed_by_another(cluster, worker, effects):
    await cluster.sql(BOOKINGS)
    old = await failure_of(cluster, "late_sale")
    effects.open("mended")
    await replayed(old, from_failed=True)
    await cluster.sql("DELETE FROM perdure.receipts")
    await cluster.sql("UPDATE perdure.migrations SET applied_at = now()")
    assert ((await replayed(old, from_failed=True))[1], await cluster.sql(BOOKED)) == (100, [100])


async def test_what_a_deleted_replay_committed_is_remembered_until_its_original_goes(cluster, worker, effects):
    await cluster.sql(BOOKINGS)
    old = await failure_of(cluster, "late_sale")
    effects.open("mended")
    await replayed(old, from_failed=True)
    delete = "SELECT perdure.delete_runs(ARRAY[$1::uuid])"
    for run in reversed(await cluster.client.runs()):
        if run.id != old.id:
            await cluster.sql(delete, run.id)

    assert ((await replayed(old, from_failed=True))[1], await cluster.sql(BOOKED)) == (100, [100])
    await cluster.sql(delete, old.id)
    assert await cluster.sql("SELECT count(*) FROM perdure.receipts") == 0


async def test_a_resumed_child_takes_over_what_it_spawned_and_uses_up_no_replay(cluster, worker, effects):
    await cluster.client.configure(replays_per_minute=2)
    old = await failure_of(cluster, "employer")
    again = await failed(await old.replay(from_failed=True))
    effects.open("mended")

    new = await again.replay(from_failed=True)
    (listener,) = await cluster.client.runs(flow="listener")
    await cluster.until_runs(flow="hires", status="waiting")
    await cluster.client.run(listener.id).signal("news", "heard")

    assert await new.result(PATIENCE) == "heard"
    assert len(effects.all("hired")) == 1


async def test_spawned_children_are_resumed_once_however_often_they_are_awaited(cluster, worker, effects):
    old = await failure_of(cluster, "two_spawned")
    for child in await cluster.client.runs(parent=old.id):
        await failed(cluster.client.run(child.id))
    effects.open("mended")

    new = await old.replay(from_failed=True)
    await cluster.reaches(new, "waiting", reason="done")
    await new.cancel()
    last = await new.replay(from_step="result:parent")
    await last.signal("done")

    assert await last.result(PATIENCE) == ["fragile"] * 4
    assert sorted(effects.names()) == ["first"] * 2 + ["fragile"] * 4 + ["in child"] * 2


async def test_a_child_on_a_newer_version_reuses_the_steps_that_still_match(cluster, worker, effects):
    def document(name, *steps):
        return json.dumps({"name": name, "steps": steps})

    def do(name):
        return {"name": name, "use": "do", "with": {"name": name}}

    ship = {"name": "ship", "use": "fragile"}
    await cluster.client.publish(document("inner", do("audit"), do("charge"), ship))
    await cluster.client.publish(document("outer", {"name": "call", "use": "flow", "with": {"flow": "inner"}}))
    old = await failure_of(cluster, "outer")
    await cluster.client.publish(document("inner", do("check"), do("charge"), ship))
    effects.open("mended")

    await replayed(old, from_failed=True)

    assert effects.names() == ["audit", "charge", "fragile", "check", "fragile"]


async def test_a_child_whose_log_is_damaged_starts_over_with_a_warning(cluster, worker, effects):
    old = await failure_of(cluster, "parent")
    (child,) = await cluster.client.runs(parent=old.id)
    await until(lambda: cluster.sql("SELECT count(*) = 0 FROM perdure.unsealed"))
    await cluster.sql("DELETE FROM perdure.checkpoints WHERE run_id = $1", child.id)
    effects.open("mended")

    new, _ = await replayed(old, from_failed=True)

    assert f"({child.id[:8]}) run again, with the same idempotency keys" in new.warnings[0]
    assert len({effect.key for effect in effects.all("in child")}) == 1 < len(effects.all("in child"))


async def test_a_signal_that_is_delivered_after_the_runs_end_reaches_its_replay(cluster, worker):
    old = await cluster.start("listener")
    async with cluster.connection() as sender, sender.transaction():
        await sender.execute("""SELECT perdure.signal($1::uuid, 'news', '"late"')""", old.id)
        await old.cancel()
    await until(lambda: cluster.sql("SELECT count(*) = 0 FROM perdure.inbox WHERE NOT delivered"))
    assert (await replayed(old, from_failed=True))[1] == "late"


async def test_a_replay_gets_the_events_that_its_original_would_have(cluster, worker, effects):
    old = await failure_of(cluster, "expects_payment")
    await cluster.client.emit("paid", {"cents": 5})
    effects.open("mended")
    assert (await replayed(old, from_failed=True))[1] == {"cents": 5}


async def test_one_replay_takes_over_a_child_that_was_spawned_after_the_failure(cluster, worker, effects):
    old = await cluster.start("spawns_aside")
    await cluster.reaches(old, where=lambda info: any(step.status == "failed" for step in info.steps))
    effects.open("aside")
    await failed(old)
    (child,) = await cluster.client.runs(flow="listener")
    effects.open("mended")

    new = await old.replay(from_failed=True)
    await cluster.reaches(new, "waiting", reason=child.id[:8])
    with pytest.raises(Refused, match=f"The replay {new.id} has taken over"):
        await old.replay(from_failed=True)
    await cluster.client.run(child.id).signal("news", "heard")
    assert await new.result(PATIENCE) == "heard"


async def test_steps_that_are_named_in_their_call_need_no_map(cluster, worker, effects):
    old = await failure_of(cluster, "built_in")
    effects.open("mended")
    new, result = await replayed(old, from_failed=True, version=2)
    assert (result, effects.names(new)) == (["a", "b", "fragile"], ["fragile"])


async def test_a_bulk_replay_takes_each_matching_run_once_and_reports_refusals(cluster, worker, effects):
    olds = [await failure_of(cluster, "line", tags=[tag]) for tag in ("eu", "eu", "eu", "us")]
    await failure_of(cluster, "hopeless", tags=["eu"])
    effects.open("mended")
    await cluster.client.configure(replays_per_minute=2)

    some = await cluster.client.replay_many(flow="line", tag="eu", from_failed=True)
    await cluster.client.configure(replays_per_minute=20)
    rest = await cluster.client.replay_many(flow="line", tag="eu", from_failed=True)

    assert (len(some.started), rest.started.keys(), rest.refused) == (2, some.refused.keys(), {})
    assert "limit of 2 replays a minute" in next(iter(some.refused.values()))
    started = some.started | rest.started
    assert started.keys() == {old.id for old in olds[:3]}
    for new in map(cluster.client.run, started.values()):
        await new.result(PATIENCE)
        assert effects.names(new) == ["fragile", "last"]


async def test_twenty_replays_a_minute_are_let_through_however_many_ask_at_once(cluster, worker):
    old = await failure_of(cluster, "hopeless")

    outcomes = await asyncio.gather(*(old.replay() for _ in range(30)), return_exceptions=True)

    refusals = [str(outcome) for outcome in outcomes if isinstance(outcome, Refused)]
    assert (len(refusals), len(await cluster.client.runs())) == (10, 21)
    assert "limit of 20 replays a minute" in refusals[0]
    await cluster.client.configure(replays_per_minute=21)
    assert (await (await old.replay()).info()).replay_of == old.id


async def test_a_refused_replay_leaves_no_copy_of_a_large_value(cluster, worker):
    old = await failure_of(cluster, "large")
    await cluster.client.configure(replays_per_minute=1)

    await asyncio.gather(*(old.replay(from_failed=True) for _ in range(4)), return_exceptions=True)

    owners = await cluster.sql("SELECT array_agg(split_part(name, '/', 1)) FROM perdure.objects")
    assert set(owners) == {run.id for run in await cluster.client.runs()}


async def test_a_chain_of_replays_ends_at_a_depth_of_five_until_that_is_raised(cluster, worker):
    run = await failure_of(cluster, "hopeless")
    for _ in range(5):
        run = await failed(await run.replay())

    with pytest.raises(Refused, match="chain of 5 replays, and the limit of its depth is 5"):
        await run.replay()
    await cluster.client.configure(max_replay_depth=6)
    assert (await (await run.replay()).info()).replay_of == run.id


async def test_runs_and_limits_stay_in_their_workspace(cluster, worker):
    ours = await failure_of(cluster, "hopeless")
    await cluster.client.configure(replays_per_minute=0)
    async with perdure.Client(cluster.url, workspace="other") as other:
        with pytest.raises(NotFound, match="in workspace other"):
            await other.run(ours.id).replay()
        theirs = await failed(await other.start("hopeless"))

        replays = await other.replay_many()

        assert (list(replays.started), replays.refused) == ([theirs.id], {})
        assert (await other.run(replays.started[theirs.id]).info()).workspace == "other"
