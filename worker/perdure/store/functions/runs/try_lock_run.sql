-- Locks a run's row, unless another transaction has it. Returns whether it could.
CREATE OR REPLACE FUNCTION perdure.try_lock_run(p_id uuid) RETURNS bool LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM perdure.runs WHERE id = p_id FOR UPDATE SKIP LOCKED;
    RETURN FOUND;
END $$;
