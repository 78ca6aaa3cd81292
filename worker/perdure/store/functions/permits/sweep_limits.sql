-- The sweep's part in limits: it frees the permits of claims that have ended, calls the runs that time has made room for,
-- and deletes limits that are idle. The sweep then delivers the calls.
CREATE OR REPLACE FUNCTION perdure.sweep_limits() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    l perdure.limits;
BEGIN
    FOR l IN SELECT * FROM perdure.limits WHERE due_at <= now() ORDER BY due_at LIMIT 200 FOR UPDATE SKIP LOCKED LOOP
        DELETE FROM perdure.permits p WHERE limit_id = l.id AND NOT perdure.permit_counts(p);
        DELETE FROM perdure.limit_uses
        WHERE limit_id = l.id AND at <= now() - make_interval(secs => coalesce(l.rate_period, 0));
        IF l.paused_until > now()
            OR EXISTS (SELECT FROM perdure.permits WHERE limit_id = l.id)
            OR EXISTS (SELECT FROM perdure.limit_uses WHERE limit_id = l.id)
            OR EXISTS (SELECT FROM perdure.limit_waiters WHERE limit_id = l.id AND turn_until IS NULL)
            OR EXISTS (
                SELECT FROM perdure.limit_waiters w WHERE limit_id = l.id AND turn_until IS NOT NULL
                AND (SELECT finished_at IS NULL FROM perdure.runs WHERE id = w.run_id)
            )
        THEN
            UPDATE perdure.limits SET due_at = now() + interval '1 minute' WHERE id = l.id;
            PERFORM perdure.call_waiters(l, NULL);
        ELSE
            DELETE FROM perdure.limit_waiters WHERE limit_id = l.id AND turn_until IS NOT NULL;
            DELETE FROM perdure.limits WHERE id = l.id;
        END IF;
    END LOOP;
END $$;
