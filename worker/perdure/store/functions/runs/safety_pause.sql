-- The message for a flow whose safety breaker has tripped, or NULL if it has not.
CREATE OR REPLACE FUNCTION perdure.safety_pause(p_workspace text, p_flow text) RETURNS text LANGUAGE sql STABLE
RETURN (
    SELECT format('Flow %s is Paused (safety): %s. Clear it with: perdure clear %s', flow, reason, flow)
    FROM perdure.breakers WHERE workspace = p_workspace AND flow = p_flow AND reason IS NOT NULL
);
