-- Cancels the runs that are past their deadline, and ends those that are past the limit of their clean-up. Returns
-- results of perdure.deliver_to's.
CREATE OR REPLACE FUNCTION perdure.expire_runs() RETURNS text[] LANGUAGE plpgsql AS $$
DECLARE
    due uuid;
    r perdure.runs;
    outcomes text[] := '{}';
BEGIN
    FOREACH due IN ARRAY ARRAY(
        SELECT id FROM perdure.runs WHERE coalesce(cleanup_until, deadline) <= now() AND finished_at IS NULL
        ORDER BY coalesce(cleanup_until, deadline) LIMIT 500 FOR UPDATE SKIP LOCKED
    ) LOOP
        SELECT * INTO r FROM perdure.runs WHERE id = due;
        IF r.finished_at IS NOT NULL OR coalesce(r.cleanup_until, r.deadline) > now() THEN
            CONTINUE;  -- the end of an earlier one has led to its own cancel
        ELSIF r.cleanup_until IS NULL THEN
            outcomes := outcomes || perdure.cancel_run(r, NULL);
        ELSIF perdure.is_untold(r) AND r.status <> 'paused' AND (r.token IS NULL OR r.lease_until < now()
            OR r.claimed_at > now() - interval '5 seconds')
        THEN
            -- It only waits for a worker, as after a bulk cancel or an outage, and must not lose its clean-up for that.
            UPDATE perdure.runs SET cleanup_until = now() + make_interval(secs => greatest(cleanup, 1)) WHERE id = r.id;
        ELSE
            PERFORM perdure.end_cancelled(r, r.cancel_reason, 'Its clean-up was cut short at its limit.');
            outcomes := outcomes || 'ended'::text;
        END IF;
    END LOOP;
    RETURN ARRAY(SELECT DISTINCT unnest(outcomes));
END $$;
