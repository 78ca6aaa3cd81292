-- Trips a flow's safety breaker. If it has tripped already, the first reason is kept.
CREATE OR REPLACE FUNCTION perdure.trip(p_workspace text, p_flow text, p_reason text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM perdure.lock_limits();
    INSERT INTO perdure.breakers AS b (workspace, flow, reason) VALUES (p_workspace, p_flow, p_reason)
    ON CONFLICT (workspace, flow) DO UPDATE SET reason = coalesce(b.reason, p_reason);
END $$;
