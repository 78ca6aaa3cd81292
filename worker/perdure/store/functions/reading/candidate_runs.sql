-- The next runs that may match a filter, after the run p_before, newest first. Each kind of filter walks an index that
-- is in this order already, and stops when the page is full: left to statistics, the planner would read a million runs
-- to find those of a flow that is no longer used. With `ended_since`, the newest is the one that ended last.
CREATE OR REPLACE FUNCTION perdure.candidate_runs(p_workspace text, p_filter jsonb, p_before uuid, p_limit int)
RETURNS uuid[] LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    f perdure.run_filter := jsonb_populate_record(NULL::perdure.run_filter, p_filter);
    statuses perdure.status[] := coalesce(f.status, enum_range(NULL::perdure.status));
    by_end bool := f.ended_since IS NOT NULL AND f.parent IS NULL;
    by_failure bool := f.step IS NOT NULL OR f.error IS NOT NULL;
    oldest timestamptz := coalesce(CASE WHEN by_end THEN f.ended_since ELSE f.since END, '-infinity');
    -- The page begins below this time and id.
    newest timestamptz := coalesce(CASE WHEN NOT by_end THEN f.until END, 'infinity');
    below uuid := '00000000-0000-0000-0000-000000000000';
    last_seen record;
    names text[];
BEGIN
    IF p_before IS NOT NULL THEN
        SELECT workspace, CASE WHEN by_end THEN finished_at ELSE created_at END AS at INTO last_seen
        FROM perdure.runs WHERE id = p_before;
        IF last_seen.workspace IS DISTINCT FROM p_workspace THEN
            RETURN '{}';
        ELSIF last_seen.at < newest THEN
            newest := last_seen.at;
            below := p_before;
        END IF;
    END IF;

    IF f.parent IS NOT NULL THEN  -- children have the first run of their parent's chain as their parent
        RETURN ARRAY(
            SELECT id FROM perdure.runs
            WHERE parent_id = coalesce((SELECT origin_id FROM perdure.runs WHERE id = f.parent), f.parent)
              AND created_at BETWEEN oldest AND newest AND (created_at, id) < (newest, below)
            ORDER BY created_at DESC, id DESC LIMIT p_limit
        );
    ELSIF by_end AND (f.retrying OR NOT statuses && '{completed,failed,cancelled}') THEN
        RETURN '{}';
    ELSIF by_end AND (by_failure OR statuses = '{failed}') THEN
        RETURN ARRAY(
            SELECT run_id FROM perdure.failures
            WHERE workspace = p_workspace AND finished_at >= oldest AND (finished_at, run_id) < (newest, below)
              AND (f.flow IS NULL OR flow = f.flow) AND (f.error IS NULL OR code = f.error)
            ORDER BY finished_at DESC, run_id DESC LIMIT p_limit
        );
    ELSIF by_end THEN
        RETURN ARRAY(
            SELECT id FROM perdure.runs
            WHERE finished_at BETWEEN oldest AND newest AND (finished_at, id) < (newest, below)
              AND workspace IS NOT DISTINCT FROM p_workspace  -- so that no other index fits
              AND (f.flow IS NULL OR flow = f.flow) AND (f.status IS NULL OR status = ANY (f.status))
            ORDER BY finished_at DESC, id DESC LIMIT p_limit
        );
    ELSIF f.tag IS NOT NULL AND 'completed' = ANY (statuses) AND NOT by_failure AND f.retrying IS NULL THEN
        RETURN ARRAY(  -- runs of the other statuses are fewer than a tag's
            SELECT run_id FROM perdure.run_tags
            WHERE workspace = p_workspace AND tag = f.tag AND (f.flow IS NULL OR flow = f.flow)
              AND created_at >= oldest AND (created_at, run_id) < (newest, below)
            ORDER BY created_at DESC, run_id DESC LIMIT p_limit
        );
    ELSIF num_nonnulls(f.flow, f.queue, f.status, f.step, f.error, f.retrying) = 0 THEN
        RETURN ARRAY(
            SELECT id FROM perdure.runs
            WHERE workspace = p_workspace COLLATE "POSIX"
              AND created_at BETWEEN oldest AND newest AND (created_at, id) < (newest, below)
            ORDER BY created_at DESC, id DESC LIMIT p_limit
        );
    END IF;

    names := ARRAY(
        SELECT DISTINCT name FROM perdure.flows
        WHERE workspace IN ('', p_workspace) AND (f.flow IS NULL OR name = f.flow) AND (f.queue IS NULL OR queue = f.queue)
    );
    IF by_failure OR f.retrying THEN
        RETURN ARRAY(
            -- It hops through the index from each kind of failure to the next.
            WITH RECURSIVE kinds (flow, step, code) AS (
                SELECT name, '', '' FROM unnest(names) name
                WHERE f.retrying IS NULL AND 'failed' = ANY (statuses)
                UNION ALL
                SELECT next.* FROM kinds k, LATERAL (
                    SELECT flow, step, code FROM perdure.failures
                    WHERE workspace = p_workspace COLLATE "C" AND (flow, step, code) > (k.flow, k.step, k.code)
                    ORDER BY flow, step, code LIMIT 1
                ) next WHERE next.flow = k.flow
            )
            SELECT run_id FROM (
                SELECT head.* FROM kinds k, LATERAL (
                    SELECT created_at, run_id FROM perdure.failures
                    WHERE workspace = p_workspace COLLATE "C" AND (flow, step, code) = (k.flow, k.step, k.code)
                      AND created_at >= oldest AND (created_at, run_id) < (newest, below)
                    ORDER BY created_at DESC, run_id DESC LIMIT p_limit
                ) head
                WHERE (f.step IS NULL OR k.step = perdure.step_name(f.step)) AND (f.error IS NULL OR k.code = f.error)
                UNION ALL
                SELECT head.* FROM unnest(names) name, LATERAL (
                    SELECT DISTINCT created_at, run_id FROM perdure.backoffs
                    WHERE workspace = p_workspace AND flow = name
                      AND created_at >= oldest AND (created_at, run_id) < (newest, below)
                      AND (f.step IS NULL OR f.step IN (step, key)) AND (f.error IS NULL OR code = f.error)
                    ORDER BY created_at DESC, run_id DESC LIMIT p_limit
                ) head
            ) heads ORDER BY created_at DESC, run_id DESC LIMIT p_limit
        );
    END IF;
    RETURN ARRAY(
        SELECT head.id FROM unnest(names) name, (SELECT DISTINCT unnest(statuses) AS status) wanted, LATERAL (
            SELECT id, created_at FROM perdure.runs
            WHERE workspace = p_workspace COLLATE "C" AND flow = name COLLATE "C" AND status = wanted.status
              AND created_at BETWEEN oldest AND newest AND (created_at, id) < (newest, below)
              AND (f.tag IS NULL OR f.tag = ANY (tags))
            ORDER BY created_at DESC, id DESC LIMIT p_limit
        ) head
        ORDER BY head.created_at DESC, head.id DESC LIMIT p_limit
    );
END $$;
