-- Who an API token belongs to. Its last use is recorded at most once a minute, so that most requests write nothing.
CREATE OR REPLACE FUNCTION perdure.identify(p_token bytea) RETURNS TABLE (workspace text, name text, role text) LANGUAGE sql
BEGIN ATOMIC
    UPDATE perdure.tokens SET last_used_at = now() WHERE hash = (
        SELECT hash FROM perdure.tokens
        WHERE hash = p_token AND coalesce(last_used_at < now() - interval '1 minute', true) FOR NO KEY UPDATE SKIP LOCKED
    );
    SELECT t.workspace, t.name, t.role FROM perdure.tokens t WHERE hash = p_token;
END;
