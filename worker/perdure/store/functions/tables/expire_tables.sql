-- Looks again at tables that were last known to be needed p_keep ago, and returns them. The caller deletes the
-- objects of those that have expired, and then their rows; if it does not, they come up again in a minute.
CREATE OR REPLACE FUNCTION perdure.expire_tables(p_keep interval, p_limit int) RETURNS SETOF perdure.tables LANGUAGE plpgsql AS $$
DECLARE
    t perdure.tables;
BEGIN
    FOR t IN
        SELECT * FROM perdure.tables WHERE needed_at < now() - p_keep ORDER BY needed_at LIMIT p_limit
        FOR UPDATE SKIP LOCKED
    LOOP
        -- This statement comes after the lock, so it sees every hold. A hold with no run counts for an hour, because a
        -- replay holds its tables before its run exists.
        SELECT greatest(t.needed_at, max(CASE
            WHEN r.id IS NULL THEN least(now(), h.held_at + interval '1 hour') ELSE coalesce(r.finished_at, now())
        END)) INTO t.needed_at
        FROM perdure.table_holds h LEFT JOIN perdure.runs r ON r.id = h.run_id WHERE h.table_id = t.id;
        t.expired := t.expired OR t.needed_at < now() - p_keep;
        UPDATE perdure.tables SET expired = t.expired,
            needed_at = CASE WHEN t.expired THEN now() - p_keep + interval '1 minute' ELSE t.needed_at END
        WHERE id = t.id AND run_id = t.run_id;
        RETURN NEXT t;
    END LOOP;
END $$;
