-- Takes away the head of a run whose claim ends, and returns it for the caller to copy to the run's row, which the
-- caller has locked. It is NULL if the run was not held.
CREATE OR REPLACE FUNCTION perdure.close_head(p_id uuid, OUT head perdure.heads) LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM perdure.heads WHERE run_id = p_id RETURNING * INTO head;
END $$;
