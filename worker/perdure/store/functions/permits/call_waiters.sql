-- Calls as many runs from the front of a limit's queue as it has permits for. The caller has locked the limit's row.
--
-- A run that is called gets a message, which wakes it if it is parked, and a permit is kept for it for three seconds.
-- If it does not come by then, perhaps for want of a slot, the next run is called. It keeps its place, and is first
-- again when it asks. Nothing is kept for a run that no worker could claim.
--
-- p_asking needs no message. `called` has the addresses of the others, and `opens_at` is when the rate or a pause lets
-- the next run be called.
CREATE OR REPLACE FUNCTION perdure.call_waiters(l perdure.limits, p_asking uuid, OUT called uuid[], OUT opens_at timestamptz)
LANGUAGE plpgsql AS $$
DECLARE
    moment timestamptz := clock_timestamp();
    period interval := make_interval(secs => l.rate_period);
    kept int := (SELECT count(*) FROM perdure.limit_waiters WHERE limit_id = l.id AND turn_until > moment);
    room bigint;
    oldest perdure.limit_uses;
    rate_room bigint;
    next_run uuid;
    waiter record;
    comes bool;
    due timestamptz;
BEGIN
    called := '{}';
    IF l.concurrency IS NOT NULL THEN
        room := l.concurrency - kept - (SELECT count(*) FROM perdure.permits WHERE limit_id = l.id);
    END IF;
    IF l.rate_count IS NOT NULL THEN
        SELECT * INTO oldest FROM perdure.limit_uses WHERE limit_id = l.id AND at > moment - period ORDER BY at, number LIMIT 1;
        rate_room := l.rate_count - kept
            - coalesce((SELECT max(number) FROM perdure.limit_uses WHERE limit_id = l.id) - oldest.number + 1, 0);
        room := least(room, rate_room);
    END IF;
    IF l.paused_until > moment THEN
        room := 0;
    END IF;

    FOR next_run IN
        SELECT run_id FROM perdure.limit_waiters WHERE limit_id = l.id AND turn_until IS NULL AND room > 0 ORDER BY id LIMIT 1000
    LOOP
        EXIT WHEN room <= 0;
        SELECT coalesce(origin_id, id) AS address, status, token, flow_id INTO waiter FROM perdure.runs
        WHERE id = next_run AND finished_at IS NULL;
        IF waiter.address IS NULL THEN
            DELETE FROM perdure.limit_waiters WHERE run_id = next_run AND limit_id = l.id;
            CONTINUE;
        END IF;
        comes := waiter.token IS NOT NULL;
        IF NOT comes AND waiter.status <> 'paused' THEN
            comes := perdure.is_served(waiter.flow_id) AND NOT perdure.is_suspended(next_run, l.workspace, waiter.flow_id);
        END IF;
        UPDATE perdure.limit_waiters SET turn_until = moment + comes::int * interval '3 seconds'
        WHERE run_id = next_run AND limit_id = l.id;
        room := room - comes::int;
        rate_room := rate_room - comes::int;
        IF next_run IS DISTINCT FROM p_asking THEN
            INSERT INTO perdure.inbox (address, topic, payload) VALUES (waiter.address, 'permit:' || l.name, '');
            called := called || waiter.address;
        END IF;
    END LOOP;

    opens_at := greatest(
        CASE WHEN l.paused_until > moment THEN l.paused_until END, CASE WHEN rate_room <= 0 THEN oldest.at + period END
    );
    -- Nobody says when a permit's holder dies or a turn passes, so the sweep keeps looking while runs wait.
    IF EXISTS (SELECT FROM perdure.limit_waiters WHERE limit_id = l.id AND turn_until IS NULL) THEN
        due := CASE WHEN room > 0 THEN moment ELSE least(opens_at, moment + interval '0.25 seconds') END;
        UPDATE perdure.limits SET due_at = due WHERE id = l.id AND due_at > due;
    END IF;
END $$;
