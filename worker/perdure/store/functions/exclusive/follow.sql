-- Makes a child, whose row is locked, stand for another run: it never executes, and ends as p_leader does. A client is
-- simply given the other run, but a parent has already logged its child's id.
CREATE OR REPLACE FUNCTION perdure.follow(p_id uuid, p_leader uuid) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE perdure.runs SET
        outcome_of = p_leader, exclusive_key = NULL, awaits_key = NULL, ready_at = NULL, wake_at = NULL,
        reason = format('Waiting for the outcome of run %s', p_leader)
    WHERE id = p_id AND num_nonnulls(finished_at) = 0;
    PERFORM perdure.recheck(p_id);
END $$;
