-- Returns the runs whose stored objects are due to be checked for orphans. Each one's next check is put off by as long
-- as it has waited already, in case the run is unfinished or the store is down. `gone` means that the run no longer
-- exists, so all its objects are orphans. `sealed` means that its log has been compacted.
CREATE OR REPLACE FUNCTION perdure.take_uploads(p_limit int)
RETURNS TABLE (run_id uuid, store text, due_at timestamptz, gone bool, sealed bool) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH due AS MATERIALIZED (
        SELECT run_id, store FROM perdure.uploads WHERE due_at <= now() ORDER BY due_at LIMIT p_limit FOR UPDATE SKIP LOCKED
    ), judged AS (
        SELECT due.*, r.id IS NULL AS gone,
               r.finished_at IS NOT NULL AND NOT EXISTS (SELECT FROM perdure.unsealed WHERE run_id = r.id) AS sealed
        FROM due LEFT JOIN LATERAL (SELECT id, finished_at FROM perdure.runs WHERE id = due.run_id LIMIT 1) r ON true
    )
    UPDATE perdure.uploads u SET due_at = now() + greatest('1 minute', now() - u.noted_at)
    FROM judged j WHERE (u.run_id, u.store) = (j.run_id, j.store)
    RETURNING u.run_id, u.store, u.due_at, j.gone, j.sealed;
END $$;
