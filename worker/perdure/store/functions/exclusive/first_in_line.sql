-- The oldest run that waits for a key, or NULL.
CREATE OR REPLACE FUNCTION perdure.first_in_line(p_workspace text, p_key text) RETURNS uuid LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT id FROM perdure.runs
        WHERE exclusive_key = p_key AND workspace = p_workspace AND awaits_key IS NOT NULL AND finished_at IS NULL
        ORDER BY created_at LIMIT 1
    );
END $$;
