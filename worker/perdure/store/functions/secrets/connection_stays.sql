-- Whether a request that brings the client credentials p_oauth leaves the connection as it is. It replaces client
-- credentials with other settings, but never an API key or a person's grant that still works.
CREATE OR REPLACE FUNCTION perdure.connection_stays(p_workspace text, p_name text, p_oauth jsonb)
RETURNS bool LANGUAGE plpgsql AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM perdure.connections
        WHERE workspace = p_workspace AND name = p_name AND problem IS NULL
            AND (oauth = p_oauth OR oauth @> '{"authorize_url": null}' IS NOT TRUE)
    );
END $$;
