-- Gives back a claim's permit, and calls whoever is next. With p_pause, nobody gets a permit for that many seconds.
-- With no p_number, it is the run's place in the queue that is given up. The result is as for perdure.deliver.
CREATE OR REPLACE FUNCTION perdure.give_back_permit(p_run uuid, p_token bigint, p_number int, p_name text, p_pause float8)
RETURNS text[] LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    r record;
    l perdure.limits;
    called uuid[];
BEGIN
    SELECT workspace, coalesce(origin_id, id) AS address, token INTO r FROM perdure.runs WHERE id = p_run;
    -- A limit with only a rate may have been deleted as idle during a long attempt.
    IF p_pause > 0 AND r.token = p_token THEN
        INSERT INTO perdure.limits AS old (workspace, name, paused_until, due_at)
        VALUES (r.workspace, p_name, clock_timestamp() + make_interval(secs => p_pause), now() + interval '1 minute')
        ON CONFLICT (workspace, name) DO UPDATE SET paused_until = greatest(old.paused_until, excluded.paused_until);
    END IF;
    SELECT * INTO l FROM perdure.limits WHERE workspace = r.workspace AND name = p_name FOR UPDATE;
    IF NOT FOUND THEN
        RETURN '{}';
    END IF;
    IF p_number IS NOT NULL THEN
        DELETE FROM perdure.permits WHERE limit_id = l.id AND run_id = p_run AND token = p_token AND number = p_number;
    ELSIF (SELECT token FROM perdure.runs WHERE id = p_run) = p_token THEN
        DELETE FROM perdure.limit_waiters WHERE run_id = p_run AND limit_id = l.id;
        DELETE FROM perdure.inbox WHERE address = r.address AND topic = 'permit:' || p_name;
    END IF;
    called := (SELECT calls.called FROM perdure.call_waiters(l, NULL) calls);
    RETURN ARRAY(SELECT perdure.deliver_to(address, false) FROM unnest(called) address);
END $$;
