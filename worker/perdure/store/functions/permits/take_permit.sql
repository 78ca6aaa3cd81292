-- Gives a claim a permit of a limit if it is its run's turn, and otherwise keeps the run's place in the queue. `near`
-- says that the run may as well wait in its process. `delivered` is as for perdure.deliver.
--
-- A claim that has lost its run gets nothing. That is checked under the limit's lock, so it cannot undo what the run's
-- next claim has asked for. The run needs no lock, since a permit counts only while its token holds.
CREATE OR REPLACE FUNCTION perdure.take_permit(
    p_run uuid, p_token bigint, p_number int, p_step text, p_name text, p_rate_count int, p_rate_period float8,
    p_concurrency int, OUT granted bool, OUT near bool, OUT opens_at bigint, OUT delivered text[]
) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    r record;
    l perdure.limits;
    place bigint;
    calls record;
BEGIN
    SELECT false, false, '{}' INTO granted, near, delivered;
    SELECT workspace, coalesce(origin_id, id) AS address, flow_id INTO r FROM perdure.runs WHERE id = p_run;
    IF NOT FOUND THEN
        RETURN;
    END IF;
    LOOP
        SELECT * INTO l FROM perdure.limits WHERE workspace = r.workspace AND name = p_name FOR UPDATE;
        EXIT WHEN FOUND;
        INSERT INTO perdure.limits (workspace, name, due_at) VALUES (r.workspace, p_name, now() + interval '1 minute')
        ON CONFLICT DO NOTHING;
    END LOOP;
    IF (SELECT token FROM perdure.runs WHERE id = p_run) IS DISTINCT FROM p_token THEN
        RETURN;
    END IF;
    IF (l.rate_count, l.rate_period, l.concurrency) IS DISTINCT FROM (p_rate_count, p_rate_period, p_concurrency) THEN
        UPDATE perdure.limits SET rate_count = p_rate_count, rate_period = p_rate_period, concurrency = p_concurrency
        WHERE id = l.id RETURNING * INTO l;
    END IF;
    -- The answer to an earlier call was lost.
    granted := EXISTS (
        SELECT FROM perdure.permits WHERE limit_id = l.id AND run_id = p_run AND token = p_token AND number = p_number
    );
    IF granted THEN
        RETURN;
    END IF;

    DELETE FROM perdure.inbox WHERE address = r.address AND topic = 'permit:' || p_name;
    -- If it had been called, it is called again at once, unless the limit has been paused or lowered since.
    INSERT INTO perdure.limit_waiters (limit_id, run_id, step, since) VALUES (l.id, p_run, p_step, clock_timestamp())
    ON CONFLICT (run_id, limit_id) DO UPDATE SET step = p_step, turn_until = NULL
    RETURNING id INTO place;
    SELECT * INTO calls FROM perdure.call_waiters(l, p_run);

    DELETE FROM perdure.limit_waiters WHERE run_id = p_run AND limit_id = l.id AND turn_until > now();
    granted := FOUND;
    IF granted AND l.concurrency IS NOT NULL THEN
        INSERT INTO perdure.permits VALUES (l.id, p_run, p_token, p_number);
    END IF;
    IF granted AND l.rate_count IS NOT NULL THEN
        INSERT INTO perdure.limit_uses
        SELECT l.id, coalesce(max(number), 0) + 1, clock_timestamp() FROM perdure.limit_uses WHERE limit_id = l.id;
    END IF;
    IF NOT granted THEN
        opens_at := perdure.micros(calls.opens_at);
        SELECT count(*) < 32 AND count(*) = count((SELECT token FROM perdure.runs WHERE id = ahead.run_id)) INTO near FROM (
            SELECT run_id FROM perdure.limit_waiters WHERE limit_id = l.id AND turn_until IS NULL AND id < place
            ORDER BY id LIMIT 32
        ) ahead;
        -- Behind a backlog, short waits would follow one another and keep every slot from other flows.
        near := near AND NOT EXISTS (SELECT FROM perdure.runs WHERE flow_id = r.flow_id AND ready_at IS NOT NULL AND gate = '');
    END IF;
    delivered := ARRAY(SELECT perdure.deliver_to(address, false) FROM unnest(calls.called) address);
END $$;
