-- The items of a stream after a position, up to a count, and up to the one that passes p_bytes. There is at least one
-- row, with `status`: that of the chain's newest run in the same snapshot. So if that is final and the page is not full, no
-- more will come. There is no row if the workspace has no such run.
CREATE OR REPLACE FUNCTION perdure.read_stream(
    p_workspace text, p_run uuid, p_name text, p_after bigint, p_count int, p_bytes int
) RETURNS TABLE (status text, id bigint, step text, value bytea) LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    newest record;
BEGIN
    SELECT coalesce(origin_id, id) AS address, status::text INTO newest FROM perdure.runs
    WHERE id = (SELECT perdure.newest(p_workspace, p_run));
    IF FOUND THEN
        RETURN QUERY
        SELECT newest.status, page.id, page.step, page.value FROM (SELECT) one LEFT JOIN (
            SELECT *, sum(length(value)) OVER (ORDER BY id ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS before
            FROM (
                SELECT id, step, value FROM perdure.stream_items
                WHERE address = newest.address AND name = p_name AND id > p_after ORDER BY id LIMIT p_count
            ) items
        ) page ON coalesce(page.before, 0) < p_bytes
        ORDER BY page.id;
    END IF;
END $$;
