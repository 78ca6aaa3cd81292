-- Starts a child of run r, or the run that continues it. If the flow's breaker has tripped, the new run is created
-- paused. It cannot be refused, because r has already logged that it started it.
--
-- A continuation keeps its chain's deadline, and its exclusive key unless it has one of its own. A run with another key
-- is put in that key's line, and the caller must call perdure.join_line.
CREATE OR REPLACE FUNCTION perdure.create_relative(r perdure.runs, n jsonb, p_continues bool, p_detached bool)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    new_flow text := n ->> 'flow';
    new_flow_id bigint := coalesce((n ->> 'flow_id')::bigint, perdure.code_flow(new_flow, (n ->> 'version')::int));
    new_lineage text[] := ARRAY(SELECT DISTINCT unnest(r.lineage || r.flow));
    held text;
    new_key text;
    awaits text;
    due timestamptz := clock_timestamp() + make_interval(secs => (n ->> 'delay')::float8);
BEGIN
    IF new_flow = ANY (new_lineage) AND NOT p_continues THEN  -- each chain has its own count: perdure.meter_chain
        PERFORM perdure.meter(r.workspace, new_flow_id, 1, 0);
    END IF;
    held := perdure.safety_pause(r.workspace, new_flow);
    n := perdure.with_declared(n);
    new_key := coalesce(n ->> 'exclusive', CASE WHEN p_continues THEN r.exclusive_key END);
    awaits := CASE WHEN NOT p_continues THEN n ->> 'overlap' WHEN new_key IS DISTINCT FROM r.exclusive_key THEN 'wait' END;
    INSERT INTO perdure.runs (
        id, workspace, flow_id, flow, version, status, reason, paused_by, created_at, priority, ready_at, limit_key,
        started_by, parent_id, detached, root_id, origin_id, lineage, replay_depth, has_dependents, seed, tags, input,
        state, trace, wake_at, not_before, deadline, exclusive_key, awaits_key, failure_of
    ) VALUES (
        (n ->> 'id')::uuid, r.workspace, new_flow_id, new_flow, (n ->> 'version')::int,
        CASE WHEN held IS NULL THEN 'pending' ELSE 'paused' END::perdure.status,
        coalesce(held, CASE WHEN awaits IS NOT NULL THEN 'Waiting for its exclusive key' END),
        CASE WHEN held IS NOT NULL THEN 'safety' END, clock_timestamp(), coalesce((n ->> 'priority')::int, r.priority),
        CASE WHEN num_nonnulls(held, awaits, due) = 0 THEN now() END, coalesce(n ->> 'limit_key', ''),
        CASE WHEN p_continues THEN r.started_by ELSE r.id END,
        CASE WHEN p_continues THEN r.parent_id ELSE coalesce(r.origin_id, r.id) END, p_detached, coalesce(r.root_id, r.id),
        CASE WHEN p_continues THEN coalesce(r.origin_id, r.id) END, new_lineage, r.replay_depth,
        p_continues AND r.has_dependents, (n ->> 'seed')::uuid,
        perdure.with_tags((SELECT tags FROM perdure.runs WHERE id = r.id), n -> 'tags'),  -- this commit may have added one
        decode(n ->> 'input', 'base64'), CASE WHEN p_continues AND new_flow = r.flow THEN r.state END, r.trace,
        CASE WHEN held IS NULL THEN due END, CASE WHEN held IS NOT NULL THEN due END,
        least(CASE WHEN p_continues THEN r.deadline END, clock_timestamp() + make_interval(secs => (n ->> 'deadline')::float8)),
        new_key, awaits, CASE WHEN p_continues THEN r.failure_of END
    );
END $$;
