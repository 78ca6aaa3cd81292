-- Resets a flow's safety breaker and resumes the runs that it paused. Returns how many those are.
CREATE OR REPLACE FUNCTION perdure.clear(p_workspace text, p_flow text) RETURNS int LANGUAGE plpgsql AS $$
DECLARE
    held uuid[];
BEGIN
    PERFORM perdure.lock_limits();
    DELETE FROM perdure.breakers WHERE workspace = p_workspace AND flow = p_flow AND reason IS NOT NULL;
    IF NOT FOUND THEN
        RAISE 'Flow % is not paused by its safety breaker.', p_flow USING ERRCODE = 'PD002';
    END IF;
    held := ARRAY(
        SELECT id FROM perdure.runs
        WHERE workspace = p_workspace COLLATE "C" AND flow = p_flow COLLATE "C" AND status = 'paused' AND paused_by = 'safety'
        ORDER BY id FOR UPDATE
    );
    PERFORM perdure.unpause(id) FROM unnest(held) id;
    RETURN cardinality(held);
END $$;
