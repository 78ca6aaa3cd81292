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

    FOR round IN 1..least(room + 100, 1000) LOOP
        EXIT WHEN room <= 0;
        SELECT w.run_id, r.* INTO waiter FROM (
            SELECT run_id FROM perdure.limit_waiters WHERE limit_id = l.id AND turn_until IS NULL ORDER BY id LIMIT 1
        ) w LEFT JOIN LATERAL (
            SELECT coalesce(origin_id, id) AS address, status, token, flow_id FROM perdure.runs
            WHERE id = w.run_id AND finished_at IS NULL LIMIT 1
        ) r ON true;
        EXIT WHEN NOT FOUND;
        IF waiter.address IS NULL THEN
            DELETE FROM perdure.limit_waiters WHERE run_id = waiter.run_id AND limit_id = l.id;
            CONTINUE;
        END IF;
        comes := waiter.token IS NOT NULL;
        IF NOT comes AND waiter.status <> 'paused' THEN
            comes := perdure.is_served(waiter.flow_id) AND NOT perdure.is_suspended(waiter.run_id, l.workspace, waiter.flow_id);
        END IF;
        UPDATE perdure.limit_waiters SET turn_until = moment + comes::int * interval '3 seconds'
        WHERE run_id = waiter.run_id AND limit_id = l.id;
        room := room - comes::int;
        rate_room := rate_room - comes::int;
        IF waiter.run_id IS DISTINCT FROM p_asking THEN
            INSERT INTO perdure.inbox (address, topic, payload) VALUES (waiter.address, 'permit:' || l.name, '');
            called := called || waiter.address;
        END IF;
    END LOOP;

    opens_at := greatest(
        CASE WHEN l.paused_until > moment THEN l.paused_until END, CASE WHEN rate_room <= 0 THEN oldest.at + period END
    );
    -- Nobody says when a permit's holder dies or a turn passes, so the sweep keeps looking while runs wait.
    IF EXISTS (SELECT FROM perdure.limit_waiters WHERE limit_id = l.id AND turn_until IS NULL) THEN
        due := least(opens_at, moment + interval '0.25 seconds');
        UPDATE perdure.limits SET due_at = due WHERE id = l.id AND due_at > due;
    END IF;
END $$;
