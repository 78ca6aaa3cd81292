-- Starts a child of run r, or the run that continues it. If the flow's breaker has tripped, the new run is created
-- paused. It cannot be refused, because r has already logged that it started it.
CREATE OR REPLACE FUNCTION perdure.create_relative(r perdure.runs, n jsonb, p_continues bool, p_detached bool)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    new_flow text := n ->> 'flow';
    new_flow_id bigint := coalesce((n ->> 'flow_id')::bigint, perdure.code_flow(new_flow, (n ->> 'version')::int));
    new_lineage text[] := ARRAY(SELECT DISTINCT unnest(r.lineage || r.flow));
    held text;
BEGIN
    IF new_flow = ANY (new_lineage) AND NOT p_continues THEN  -- each chain has its own count: perdure.meter_chain
        PERFORM perdure.meter(r.workspace, new_flow_id, 1, 0);
    END IF;
    held := perdure.safety_pause(r.workspace, new_flow);
    INSERT INTO perdure.runs (
        id, workspace, flow_id, flow, version, status, reason, paused_by, created_at, priority, ready_at, limit_key,
        started_by, parent_id, detached, root_id, origin_id, lineage, replay_depth, has_dependents, seed, tags, input,
        state, trace
    ) VALUES (
        (n ->> 'id')::uuid, r.workspace, new_flow_id, new_flow, (n ->> 'version')::int,
        CASE WHEN held IS NULL THEN 'pending' ELSE 'paused' END::perdure.status, held,
        CASE WHEN held IS NOT NULL THEN 'safety' END, clock_timestamp(), r.priority,
        CASE WHEN held IS NULL THEN now() END, coalesce(n ->> 'limit_key', ''),
        CASE WHEN p_continues THEN r.started_by ELSE r.id END,
        CASE WHEN p_continues THEN r.parent_id ELSE coalesce(r.origin_id, r.id) END, p_detached, coalesce(r.root_id, r.id),
        CASE WHEN p_continues THEN coalesce(r.origin_id, r.id) END, new_lineage, r.replay_depth,
        p_continues AND r.has_dependents, (n ->> 'seed')::uuid, CASE WHEN p_continues THEN r.tags ELSE '{}' END,
        decode(n ->> 'input', 'base64'), CASE WHEN p_continues AND new_flow = r.flow THEN r.state END, r.trace
    );
END $$;
