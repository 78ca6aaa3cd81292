-- Stores a connection. With p_topic, it is being provided through a link, and the result is false if that link has
-- expired or been used.
CREATE OR REPLACE FUNCTION perdure.connect(
    p_workspace text, p_name text, p_sealed bytea, p_oauth jsonb, p_fresh_for float8, p_actor text, p_topic text
) RETURNS bool LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(perdure.connection_lock(p_workspace, p_name));
    IF p_topic IS NOT NULL AND NOT EXISTS (
        SELECT FROM perdure.waits
        WHERE topic = p_topic AND workspace = p_workspace AND (until IS NULL OR until > clock_timestamp())
    ) THEN
        RETURN false;
    END IF;
    INSERT INTO perdure.connections (workspace, name, sealed, oauth, stale_at, updated_by)
    VALUES (p_workspace, p_name, p_sealed, p_oauth, now() + make_interval(secs => p_fresh_for), p_actor)
    ON CONFLICT (workspace, name) DO UPDATE SET
        sealed = excluded.sealed, oauth = excluded.oauth, stale_at = excluded.stale_at, updated_by = p_actor,
        updated_at = now(), problem = NULL, rotates = true, refresh_id = NULL, refresh_until = NULL;
    PERFORM perdure.answer_requests(p_workspace, p_name);
    PERFORM perdure.record(p_workspace, NULL, p_actor, 'connect', p_name);
    RETURN true;
END $$;
