-- The unfinished run that holds a key, or NULL. The key's row may still name one that has let go of it.
CREATE OR REPLACE FUNCTION perdure.live_holder(p_workspace text, p_key text) RETURNS perdure.runs LANGUAGE plpgsql STABLE AS $$
DECLARE
    newest uuid := perdure.latest(perdure.key_holder(p_workspace, p_key));
    r perdure.runs;
BEGIN
    SELECT * INTO r FROM perdure.runs WHERE id = newest;
    RETURN CASE WHEN r.finished_at IS NULL AND r.exclusive_key = p_key AND r.awaits_key IS NULL THEN r END;
END $$;
