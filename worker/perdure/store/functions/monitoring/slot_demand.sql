-- How many slots of one kind could be in use now: those with a process each, or the shared ones. It counts the held
-- runs too: on the backlog alone, an autoscaler would take workers away as soon as they keep up.
CREATE OR REPLACE FUNCTION perdure.slot_demand(p_shared bool) RETURNS bigint
LANGUAGE sql STABLE SET enable_seqscan = off SET jit = off AS $$
    SELECT coalesce(sum(runs), 0) FROM (
        SELECT flow_id, ready - unserved - limited AS runs FROM perdure.flow_backlogs()
        UNION ALL
        SELECT flow_id, count(*) FROM perdure.runs WHERE token IS NOT NULL GROUP BY flow_id
    ) wanted
    WHERE p_shared = EXISTS (
        SELECT FROM perdure.workers w, perdure.flows f WHERE f.id = flow_id AND w.live_until > now() AND perdure.shares(w, f)
    )
$$;
