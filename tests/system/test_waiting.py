"""Timers, signals, events, people and state, on real workers."""

import asyncio

import pytest

import perdure
from perdure.model.inbox import INBOX_PAGE
from tests.support.waiting import PATIENCE, until


async def test_a_sleeping_run_holds_no_slot_and_says_what_it_waits_for(cluster):
    worker = await cluster.worker("waits", "--slots", "1")
    sleeper = await cluster.start("nap", seconds=30 * 86400)
    info = await cluster.reaches(sleeper, "waiting", reason="Waiting for a timer until 20")
    assert (info.steps[-1].key, info.steps[-1].status) == ("sleep", "waiting")
    assert await cluster.result("square", number=3) == 9
    assert (await worker.metrics())["perdure_leases_held"] == 0


async def test_a_timer_outlives_its_worker_and_is_never_early(cluster, effects):
    worker = await cluster.worker("waits")
    run = await cluster.start("nap", seconds=3)
    await cluster.reaches(run, "waiting")
    worker.kill()
    await cluster.worker("waits")
    assert await run.result(PATIENCE) >= 3
    assert effects.names() == ["before", "after"]
    assert await cluster.result("alarm", seconds=0.2) is True


async def test_500_signals_sent_as_their_runs_start_are_each_received_once(cluster):
    await asyncio.gather(cluster.worker("waits", "--slots", "4"), cluster.worker("waits", "--slots", "4"))

    async def one(number):
        run = await cluster.start("listen")
        await run.signal("go", number)
        return await run.result(2 * PATIENCE)

    for first in range(0, 500, 10):
        numbers = range(first, first + 10)
        assert await asyncio.gather(*map(one, numbers)) == [[number] for number in numbers]


async def test_a_signal_delivered_between_the_last_look_and_the_park_is_not_lost(cluster):
    await cluster.worker("waits", "--lease", "1m")
    run = await cluster.start("listen", times=2)
    await cluster.reaches(run, "waiting")
    async with cluster.connection() as connection:
        # The trigger makes the race certain: the delivery lands in the commit that parks, just before the park.
        await connection.execute("""
            CREATE FUNCTION race() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                IF NEW.entries = OLD.entries
                   AND (SELECT epoch = 2 AND replayed IS NOT NULL AND mail = 1 FROM perdure.runs) THEN
                    PERFORM perdure.signal(NEW.run_id, 'go', '2');
                    PERFORM perdure.deliver_to(NEW.run_id, true);
                END IF;
                RETURN NULL;
            END $$;
            CREATE TRIGGER race AFTER UPDATE ON perdure.heads FOR EACH ROW EXECUTE FUNCTION race()""")
    await run.signal("go", 1)
    assert await run.result(PATIENCE) == [1, 2]


async def test_five_signals_sent_before_five_waits_arrive_in_order(cluster, effects):
    await cluster.worker("waits")
    run = await cluster.start("listen_late")
    for number in range(5):
        await run.signal("go", number)
    effects.open("first")
    assert await run.result(PATIENCE) == [0, 1, 2, 3, 4]


async def test_a_run_hears_a_signal_while_one_of_its_steps_is_running(cluster, effects):
    await cluster.worker("waits", "--lease", "10m")
    run = await cluster.start("listen_beside_a_step")
    await effects.seen("busy")
    await run.signal("go", "heard")
    await effects.seen("heard")
    effects.open("busy")
    assert await run.result(PATIENCE) == "busy"


async def test_a_wait_that_timed_out_times_out_again_on_replay_though_the_signal_has_come(cluster, effects):
    await cluster.worker("waits")
    run = await cluster.start("impatient")
    await cluster.reaches(run, "waiting", reason='the signal "end"')
    await run.signal("go", "late")
    await run.signal("end")
    assert await run.result(PATIENCE) == "timed out"
    assert effects.names() == ["timed out"]
    assert (await run.info()).epoch > 1


async def test_with_no_worker_up_a_signal_in_time_wins_and_a_late_one_loses(cluster):
    worker = await cluster.worker("waits")
    prompt, tardy = [await cluster.start("impatient", seconds=6) for _ in range(2)]
    for run in (prompt, tardy):
        await cluster.reaches(run, "waiting", reason='the signal "go"')
    worker.kill()
    await prompt.signal("go", "in time")
    await until(lambda: cluster.sql("SELECT wake_at < now() FROM perdure.runs WHERE id = $1", tardy.id))
    await tardy.signal("go", "late")

    await cluster.worker("waits")
    for run, outcome in ((prompt, "in time"), (tardy, "timed out")):
        await run.signal("end")
        assert await run.result(PATIENCE) == outcome


async def test_an_event_reaches_the_runs_of_its_workspace_that_match_and_began_before_it(cluster, effects):
    await cluster.worker("waits")
    await cluster.client.emit("paid", {"order": "A", "n": 0})
    ours, other = await cluster.start("paid", order="A"), await cluster.start("paid", order="B")
    await cluster.client.emit("paid", {"order": "A", "n": 1})
    effects.open("first")
    await cluster.reaches(ours, "waiting", reason='the event "paid" matching {"order":"A"}')
    async with perdure.Client(cluster.url, workspace="next-door") as neighbour:
        await neighbour.emit("paid", {"order": "A", "n": 2})
    await cluster.client.emit("paid", {"order": "A", "n": 3})

    assert [event["n"] for event in await ours.result(PATIENCE)] == [1, 3]
    await cluster.reaches(other, "waiting")


async def test_an_approval_link_used_twice_does_nothing_to_the_next_wait(cluster, effects):
    await cluster.worker("waits")
    run = await cluster.start("asked_twice")
    link = (await effects.seen("link")).link
    await cluster.client.answer(link, perdure.Decision(True, "ops"))
    assert (await effects.seen("link", 2)).link != link
    with pytest.raises(perdure.Refused, match="used already"):
        await cluster.client.answer(link, perdure.Decision(True, "ops"))

    await cluster.reaches(run, "waiting", reason='the approval "Second?"')
    assert [wait.title for wait in await cluster.client.waits()] == ["Second?"]
    await run.reject(by="audit")
    assert await run.result(PATIENCE) == [[True, "ops"], [False, "audit"]]


async def test_a_form_refuses_an_answer_that_does_not_fit_and_stays_open(cluster):
    await cluster.worker("waits")
    run = await cluster.start("addressed")
    await cluster.reaches(run, "waiting", reason='the form "Where to?"')
    with pytest.raises(perdure.InvalidInput, match="floor"):
        await run.submit({"street": "High St", "floor": "third"})
    await run.submit({"street": "High St", "floor": 3})
    assert await run.result(PATIENCE) == "High St/3"


async def test_a_race_killed_midway_keeps_its_winner_and_the_losers_waits_are_gone(cluster, effects):
    worker = await cluster.worker("waits", "--lease", "2s")
    of_waits, of_steps = await cluster.start("raced"), await cluster.start("close_race")
    (question,) = (await cluster.reaches(of_waits, "waiting")).waits
    await of_waits.signal("go", "signalled")
    await effects.seen("after", 2)
    worker.kill()

    assert await cluster.client.waits() == []
    with pytest.raises(perdure.Refused):
        await cluster.client.answer(question.link, perdure.Decision(True))
    effects.open("after")
    await cluster.worker("waits")
    assert await of_waits.result(PATIENCE) == "signalled"
    assert await of_steps.result(PATIENCE) == "left"


async def test_gathered_branches_killed_midway_each_get_their_own_results(cluster, effects):
    worker = await cluster.worker("waits", "--lease", "2s")
    run = await cluster.start("branches")
    await cluster.reaches(run, where=lambda info: sum(step.status == "completed" for step in info.steps) == 5)
    await effects.seen("1b")
    worker.kill()
    effects.open("midway")
    await cluster.worker("waits")

    assert await run.result(PATIENCE) == [["0a", "0b"], ["1a", "1b"], ["2a", "2b"]]
    assert sorted(effects.names()) == ["0a", "0b", "1a", "1b", "1b", "2a", "2b"]


async def test_parking_runs_no_clean_up_step_and_cannot_be_swallowed(cluster, effects):
    await cluster.worker("waits")
    runs = [await cluster.start("tidy", how="finally"), await cluster.start("tidy", how="except")]
    stubborn = await cluster.start("stubborn")
    for run in (*runs, stubborn):
        await cluster.reaches(run, "waiting")
    assert effects.names() == []

    for run in (*runs, stubborn):
        await run.signal("go", "done")
        assert await run.result(PATIENCE) == "done"
    assert effects.names() == ["clean-up", "clean-up"]


async def test_pages_go_on_from_the_page_in_flight(cluster, effects):
    worker = await cluster.worker("waits", "--grace", "0")
    run = await cluster.start("paged")
    await effects.seen("page 2")
    await worker.stop()
    effects.open("page")
    await cluster.worker("waits")
    assert await run.result(PATIENCE) == [0, 0, 1, 1, 2, 2, 3, 3]
    assert effects.names() == ["page 0", "page 1", "page 2", "page 2", "page 3"]


async def test_continue_as_keeps_logs_short_and_loses_no_signal(cluster):
    await cluster.worker("waits")
    run = await cluster.start("endless")
    for number in (*range(1, 31), 0):
        await run.signal("add", number)
    assert await run.result(PATIENCE) == sum(range(31))
    assert await cluster.sql("SELECT ARRAY[count(*), max(entries)] FROM perdure.runs") == [31, 2]


async def test_many_pages_of_signals_change_the_state_and_leave_the_log_as_it_was(cluster):
    await cluster.worker("waits")
    run = await cluster.start("shop")
    await run.signal("add", "first")
    await until(lambda: _has_count(run, 1))
    await cluster.reaches(run, "waiting", reason="a condition on its state")
    entries = await cluster.sql("SELECT entries FROM perdure.runs")

    count = 10 * INBOX_PAGE
    send = "SELECT count(perdure.signal($1::uuid, 'add', to_jsonb(n::text))) FROM generate_series(1, $2) n"
    await cluster.sql(send, run.id, count)
    await until(lambda: _has_count(run, count + 1))
    assert (await run.state())["last"] == [str(count - 2), str(count - 1), str(count)]
    assert await cluster.sql("SELECT entries FROM perdure.runs") == entries
    assert await cluster.sql("SELECT count(*) FROM perdure.inbox") == 0
    await run.signal("pay")
    assert await run.result(PATIENCE) == count + 1


async def _has_count(run, count):
    return (await run.state() or {}).get("count") == count


async def test_a_loop_of_steps_and_waits_writes_bytes_in_proportion_to_its_length(cluster):
    await cluster.worker("waits", "--checkpoint-every", "0.1")
    async with cluster.connection() as connection:
        await connection.execute("""
            CREATE TABLE written (run_id uuid, bytes int);
            CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                INSERT INTO written VALUES (NEW.run_id, length(NEW.data));
                RETURN NULL;
            END $$;
            CREATE TRIGGER tally AFTER INSERT OR UPDATE ON perdure.journal FOR EACH ROW EXECUTE FUNCTION tally();
            CREATE TRIGGER tally AFTER INSERT OR UPDATE ON perdure.checkpoints FOR EACH ROW EXECUTE FUNCTION tally()""")

        async def bytes_written(steps):
            run = await cluster.start("ticking", steps=steps)
            parked = "SELECT status = 'waiting' AND ready_at IS NULL FROM perdure.runs WHERE id = $1"
            for _ in range(steps):
                await until(lambda: connection.fetchval(parked, run.id))
                await run.signal("tick")
            await run.result(PATIENCE)
            await until(lambda: connection.fetchval("SELECT count(*) = 0 FROM perdure.unsealed"))
            assert (await run.info(steps=False)).epoch > steps
            return await connection.fetchval("SELECT sum(bytes) FROM written WHERE run_id = $1", run.id)

        # A step is written two or three times, depending on whether a checkpoint catches it.
        assert await bytes_written(80) < 16 * await bytes_written(8)
