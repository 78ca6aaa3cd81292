-- The oldest 100 signals in the inbox of a run's chain. `total` counts all of them. Payloads are left out once 2 MiB
-- have been given.
CREATE OR REPLACE FUNCTION perdure.unread_signals(p_address uuid)
RETURNS TABLE (name text, payload bytea, sent_at timestamptz, asked bool, total bigint) LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    SELECT substr(topic, 8), CASE WHEN sum(length(payload)) OVER (ORDER BY id) <= 2097152 THEN payload END,
        sent_at, ask IS NOT NULL, total
    FROM (
        SELECT *, count(*) OVER () AS total FROM perdure.inbox
        WHERE address = p_address AND topic LIKE 'signal:%' AND payload IS NOT NULL ORDER BY id LIMIT 100
    ) oldest ORDER BY id;
END $$;
