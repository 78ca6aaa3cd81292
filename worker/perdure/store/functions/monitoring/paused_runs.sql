-- Counts the paused runs of each workspace by cause, with an example of each.
CREATE OR REPLACE FUNCTION perdure.paused_runs() RETURNS TABLE (cause text, runs bigint, workspace text, example uuid)
LANGUAGE sql STABLE SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
    SELECT paused_by, sum(runs)::bigint, f.workspace, min(example)::uuid
    FROM perdure.flows_with_runs() f, LATERAL (
        SELECT paused_by, count(*) AS runs, min(id::text) AS example FROM perdure.runs
        WHERE workspace = f.workspace COLLATE "C" AND flow = f.flow COLLATE "C" AND status = 'paused' GROUP BY paused_by
    ) paused
    GROUP BY paused_by, f.workspace
$$;
