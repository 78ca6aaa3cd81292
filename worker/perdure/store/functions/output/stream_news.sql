-- Which of these readers, counted from 1, have something to read: an item, or the end of their run.
CREATE OR REPLACE FUNCTION perdure.stream_news(p_workspaces text[], p_runs uuid[], p_names text[], p_afters bigint[])
RETURNS int[] LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN ARRAY(
        SELECT reader.place
        FROM unnest(p_workspaces, p_runs, p_names, p_afters) WITH ORDINALITY reader (workspace, run, name, after, place)
        LEFT JOIN LATERAL (
            SELECT coalesce(origin_id, id) AS address, finished_at FROM perdure.runs
            WHERE id = (SELECT perdure.newest(reader.workspace, reader.run)) LIMIT 1
        ) r ON true
        WHERE r.address IS NULL OR r.finished_at IS NOT NULL OR (
            SELECT max(id) FROM perdure.stream_items i WHERE i.address = r.address AND i.name = reader.name
        ) > reader.after
    );
END $$;
