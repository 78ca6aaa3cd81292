-- Each workspace and flow that has runs, found by skipping through the index runs_by_status. Given these two values,
-- that index finds the runs of any status.
CREATE OR REPLACE FUNCTION perdure.flows_with_runs() RETURNS TABLE (workspace text, flow text) LANGUAGE sql STABLE AS $$
    WITH RECURSIVE hop (workspace, flow) AS (
        SELECT '' COLLATE "C", '' COLLATE "C"
        UNION ALL
        SELECT following.* FROM hop, LATERAL (
            SELECT r.workspace COLLATE "C", r.flow COLLATE "C" FROM perdure.runs r
            WHERE (r.workspace COLLATE "C", r.flow COLLATE "C") > (hop.workspace, hop.flow) ORDER BY 1, 2 LIMIT 1
        ) following
    )
    SELECT * FROM hop WHERE flow <> ''
$$;
