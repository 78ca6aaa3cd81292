-- Up to p_each runs whose key begins with p_text, as many whose id lies between p_first and p_last, and as many that
-- have p_text as a tag.
CREATE OR REPLACE FUNCTION perdure.search_runs(p_workspace text, p_text text, p_first uuid, p_last uuid, p_each int)
RETURNS uuid[] LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN ARRAY(
        SELECT id FROM (
            SELECT id, key FROM perdure.runs WHERE workspace = p_workspace AND key >= p_text ORDER BY key LIMIT 4 * p_each
        ) following WHERE starts_with(key, p_text) ORDER BY key LIMIT p_each
    ) || ARRAY(
        SELECT id FROM perdure.runs
        WHERE id BETWEEN p_first AND p_last AND workspace IS NOT DISTINCT FROM p_workspace  -- so that no other index fits
        ORDER BY id LIMIT p_each
    ) || perdure.match_runs(p_workspace, jsonb_build_object('tag', p_text), NULL, p_each);
END $$;
