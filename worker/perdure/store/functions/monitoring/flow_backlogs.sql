-- Counts the ready runs of each flow, and reads no others. It is a function so that it can pin that plan: with
-- statistics that are missing, or were taken when most runs were ready, the planner would scan the table. `age` is the
-- longest wait among the runs that a free slot would help, so it leaves out the unserved and the limited.
CREATE OR REPLACE FUNCTION perdure.flow_backlogs()
RETURNS TABLE (flow_id bigint, ready bigint, unserved bigint, limited bigint, age float8)
LANGUAGE sql STABLE SET enable_seqscan = off SET jit = off AS $$
    WITH lanes AS MATERIALIZED (
        SELECT flow_id, perdure.is_served(flow_id) AS served, count(*) AS runs,
               count(*) FILTER (WHERE gate <> '') AS gated, min(ready_at) FILTER (WHERE gate = '') AS since
        FROM perdure.runs WHERE ready_at IS NOT NULL GROUP BY flow_id
    )
    SELECT flow_id, runs, CASE WHEN served THEN 0 ELSE runs END, CASE WHEN served THEN gated ELSE 0 END,
           CASE WHEN served THEN greatest(0, extract(epoch FROM now() - since)) ELSE 0 END
    FROM lanes
$$;
