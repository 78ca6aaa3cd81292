-- The gate of the runs that a concurrency limit holds back for one key.
CREATE OR REPLACE FUNCTION perdure.key_gate(p_workspace text, p_key text) RETURNS text LANGUAGE sql STABLE
RETURN jsonb_build_array('concurrency', p_workspace, p_key)::text;
