-- Stores the result of an OAuth refresh, however late it comes, unless the connection was provided again meanwhile.
CREATE OR REPLACE FUNCTION perdure.finish_refresh(
    p_workspace text, p_name text, p_refresh uuid, p_sealed bytea, p_fresh_for float8, p_rotates bool
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(perdure.connection_lock(p_workspace, p_name));
    UPDATE perdure.connections SET
        sealed = p_sealed, stale_at = now() + make_interval(secs => p_fresh_for), rotates = p_rotates,
        problem = NULL, refresh_id = NULL, refresh_until = NULL
    WHERE workspace = p_workspace AND name = p_name AND refresh_id = p_refresh;
    IF FOUND THEN
        PERFORM perdure.answer_requests(p_workspace, p_name);  -- it may have been given up for lost
    END IF;
END $$;
