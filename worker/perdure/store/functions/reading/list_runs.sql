-- Newest first. Each kind of filter walks an index that is in this order already, and stops when the page is full:
-- left to statistics, the planner would read a million runs to find those of a flow that is no longer used.
CREATE OR REPLACE FUNCTION perdure.list_runs(
    p_workspace text, p_flow text, p_statuses perdure.status[], p_tag text, p_parent uuid, p_since timestamptz,
    p_before uuid, p_limit int, p_until timestamptz DEFAULT NULL
) RETURNS SETOF perdure.run_summaries LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    statuses perdure.status[] := coalesce(p_statuses, enum_range(NULL::perdure.status));
    tagged text[] := array_remove(ARRAY[p_tag], NULL);
    oldest timestamptz := coalesce(p_since, '-infinity');
    -- The page begins below this time and id.
    newest timestamptz := coalesce(p_until, 'infinity');
    below uuid := '00000000-0000-0000-0000-000000000000';
    last_seen perdure.runs;
    ids uuid[];
BEGIN
    IF p_before IS NOT NULL THEN
        SELECT * INTO last_seen FROM perdure.runs WHERE id = p_before;
        IF last_seen.workspace IS DISTINCT FROM p_workspace THEN
            RETURN;
        ELSIF last_seen.created_at < newest THEN
            newest := last_seen.created_at;
            below := p_before;
        END IF;
    END IF;

    IF p_parent IS NOT NULL THEN
        ids := ARRAY(
            SELECT id FROM perdure.runs
            WHERE parent_id = p_parent AND created_at BETWEEN oldest AND newest AND (created_at, id) < (newest, below)
              AND (p_flow IS NULL OR flow = p_flow) AND status = ANY (statuses) AND tags @> tagged
            ORDER BY created_at DESC, id DESC LIMIT p_limit
        );
    ELSIF p_tag IS NOT NULL AND 'completed' = ANY (statuses) THEN  -- runs of the other statuses are fewer than a tag's
        ids := ARRAY(
            SELECT run_id FROM perdure.run_tags t
            WHERE workspace = p_workspace AND tag = p_tag AND (p_flow IS NULL OR flow = p_flow)
              AND created_at >= oldest AND (created_at, run_id) < (newest, below)
              AND (p_statuses IS NULL OR (SELECT status FROM perdure.runs WHERE id = t.run_id) = ANY (statuses))
            ORDER BY created_at DESC, run_id DESC LIMIT p_limit
        );
    ELSIF p_flow IS NULL AND p_statuses IS NULL THEN
        ids := ARRAY(
            SELECT id FROM perdure.runs
            WHERE workspace = p_workspace COLLATE "POSIX"
              AND created_at BETWEEN oldest AND newest AND (created_at, id) < (newest, below)
            ORDER BY created_at DESC, id DESC LIMIT p_limit
        );
    ELSE
        ids := ARRAY(
            SELECT head.id
            FROM (SELECT DISTINCT name FROM perdure.flows
                  WHERE workspace IN ('', p_workspace) AND (p_flow IS NULL OR name = p_flow)) f,
                 (SELECT DISTINCT unnest(statuses) AS status) wanted,
                 LATERAL (
                     SELECT id, created_at FROM perdure.runs
                     WHERE workspace = p_workspace COLLATE "C" AND flow = f.name COLLATE "C" AND status = wanted.status
                       AND created_at BETWEEN oldest AND newest AND (created_at, id) < (newest, below) AND tags @> tagged
                     ORDER BY created_at DESC, id DESC LIMIT p_limit
                 ) head
            ORDER BY head.created_at DESC, head.id DESC LIMIT p_limit
        );
    END IF;
    RETURN QUERY
    SELECT run.* FROM unnest(ids) WITH ORDINALITY page (id, place),
        LATERAL (SELECT * FROM perdure.run_summaries WHERE id = page.id LIMIT 1) run
    WHERE run.workspace = p_workspace ORDER BY page.place;
END $$;
