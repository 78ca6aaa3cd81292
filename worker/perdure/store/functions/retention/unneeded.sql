-- Those of the finished runs p_runs that can be deleted. The caller has locked them, and in p_origins the first runs of
-- their chains. A child is kept as long as the run that started it, whose log may point to the child's output. A chain
-- is looked up by its first run and has its result in its last, so those two are deleted together; the runs in between
-- can go at any time.
CREATE OR REPLACE FUNCTION perdure.unneeded(p_runs uuid[], p_origins uuid[]) RETURNS uuid[] LANGUAGE sql STABLE
RETURN ARRAY(
    SELECT unnest(CASE WHEN r.continued_as IS NULL AND r.origin_id IS NOT NULL THEN ARRAY[r.id, r.origin_id] ELSE ARRAY[r.id] END)
    FROM perdure.runs r
    WHERE r.id = ANY (p_runs) AND NOT perdure.is_pinned(r.id) AND CASE
        WHEN r.continued_as IS NOT NULL THEN r.origin_id IS NOT NULL
        WHEN (SELECT true FROM perdure.runs WHERE id = r.started_by) THEN false
        ELSE r.origin_id IS NULL OR (r.origin_id = ANY (p_origins) AND NOT perdure.is_pinned(r.origin_id))
    END
);
