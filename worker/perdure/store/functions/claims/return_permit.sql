-- A run has stopped counting against its flow's concurrency limit, so the next run with its key gets its turn. The
-- versions of a flow share the count, and each has its own queue.
--
-- The lock orders this with `admit`. Without it, `admit` could count the run and close the gate on another just after
-- this had found nobody waiting.
CREATE OR REPLACE FUNCTION perdure.return_permit(p_flow text, p_workspace text, p_key text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    limited bigint;
BEGIN
    FOR limited IN
        SELECT id FROM perdure.flows
        WHERE name = p_flow COLLATE "default" AND concurrency IS NOT NULL AND workspace IN ('', p_workspace)
    LOOP
        PERFORM perdure.lock_limits();
        PERFORM perdure.ungate(limited, perdure.key_gate(p_workspace, p_key), 1);
    END LOOP;
END $$;
