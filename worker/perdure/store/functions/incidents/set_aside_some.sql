-- Sets aside a batch of the runs that a suspension in force covers and that are ready or due. Returns whether there may
-- be more. Claims would come to them too, but only a few at a time, and not while no worker is up.
CREATE OR REPLACE FUNCTION perdure.set_aside_some(p_workspace text, p_kind text, p_name text) RETURNS bool LANGUAGE plpgsql
SET jit = off AS $$
DECLARE
    most constant int := 2000;
    flows bigint[] := ARRAY(
        SELECT flow_id FROM perdure.suspended_flows
        WHERE (workspace, kind, name) = (p_workspace, p_kind, p_name) AND lifted_at IS NULL);
    ready uuid[];
BEGIN
    UPDATE perdure.runs SET ready_at = wake_at, wake_at = NULL WHERE id = ANY (ARRAY(
        SELECT id FROM perdure.runs WHERE wake_at <= now() AND flow_id = ANY (flows) AND workspace = p_workspace COLLATE "C"
        LIMIT most FOR UPDATE SKIP LOCKED
    ));
    ready := ARRAY(
        SELECT r.id FROM unnest(flows) covered (id), LATERAL (
            SELECT id FROM perdure.runs
            WHERE flow_id = covered.id AND ready_at IS NOT NULL AND workspace = p_workspace COLLATE "C"
            ORDER BY gate, priority DESC, created_at LIMIT most FOR UPDATE SKIP LOCKED
        ) r LIMIT most
    );
    PERFORM perdure.set_aside(ready);
    RETURN cardinality(ready) = most;
END $$;
