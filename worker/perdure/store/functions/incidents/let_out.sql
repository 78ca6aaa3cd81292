-- Puts the runs of lifted suspensions back in the queue, in its order and at each one's rate, and returns how many.
-- Every sweep calls it. Time in which nobody swept is not made up for, so a rate holds after an outage too.
--
-- A claim that began before a suspension was lifted can set a run aside after its row has gone, and a deploy can move a
-- flow out of a suspended queue. So runs that no suspension covers are let out as well.
CREATE OR REPLACE FUNCTION perdure.let_out() RETURNS int LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    most constant int := 5000;
    s perdure.suspensions;
    allowed int;
    freed int;
    total int := 0;
BEGIN
    FOR s IN SELECT * FROM perdure.suspensions WHERE lifted_at IS NOT NULL FOR UPDATE SKIP LOCKED LOOP
        s.next_at := greatest(s.next_at, now() - interval '0.6 s');
        allowed := greatest(0, least(most, floor(extract(epoch FROM clock_timestamp() - s.next_at) * s.rate) + 1));
        -- A flow that another suspension still holds, or lets out more slowly, is left to that one.
        freed := perdure.put_back(ARRAY(
            SELECT head.run_id FROM perdure.suspended_flows own, LATERAL (
                SELECT * FROM perdure.suspended_runs WHERE flow_id = own.flow_id AND workspace = s.workspace
                ORDER BY priority DESC, created_at LIMIT allowed
            ) head
            WHERE (own.workspace, own.kind, own.name) = (s.workspace, s.kind, s.name) AND NOT EXISTS (
                SELECT FROM perdure.suspended_flows other
                WHERE other.workspace = s.workspace AND other.flow_id = own.flow_id AND other.kind <> s.kind
                  AND (other.lifted_at IS NULL OR other.rate < coalesce(s.rate, 'infinity')
                       OR other.rate = s.rate AND other.kind < s.kind))
            ORDER BY head.priority DESC, head.created_at LIMIT allowed
        ));
        total := total + freed;
        UPDATE perdure.suspensions SET next_at = s.next_at + make_interval(secs => coalesce(freed / s.rate, 0))
        WHERE (workspace, kind, name) = (s.workspace, s.kind, s.name) AND freed > 0;
        DELETE FROM perdure.suspensions WHERE (workspace, kind, name) = (s.workspace, s.kind, s.name) AND NOT EXISTS (
            SELECT FROM perdure.suspended_flows own, LATERAL (
                SELECT FROM perdure.suspended_runs WHERE flow_id = own.flow_id AND workspace = s.workspace LIMIT 1
            ) held WHERE (own.workspace, own.kind, own.name) = (s.workspace, s.kind, s.name));
    END LOOP;

    IF EXISTS (SELECT FROM perdure.suspended_runs) THEN
        total := total + perdure.put_back(ARRAY(
            WITH RECURSIVE lanes AS (
                (SELECT flow_id, workspace FROM perdure.suspended_runs ORDER BY flow_id, workspace LIMIT 1)
                UNION ALL
                SELECT following.* FROM lanes, LATERAL (
                    SELECT flow_id, workspace FROM perdure.suspended_runs
                    WHERE (flow_id, workspace) > (lanes.flow_id, lanes.workspace) ORDER BY flow_id, workspace LIMIT 1
                ) following
            )
            SELECT stray.run_id FROM lanes, LATERAL (
                SELECT run_id FROM perdure.suspended_runs
                WHERE flow_id = lanes.flow_id AND workspace = lanes.workspace AND NOT EXISTS (
                    SELECT FROM perdure.suspended_flows WHERE flow_id = lanes.flow_id AND workspace = lanes.workspace)
                LIMIT most
            ) stray
        ));
    END IF;
    RETURN total;
END $$;
