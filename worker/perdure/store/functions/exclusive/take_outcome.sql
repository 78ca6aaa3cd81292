-- Ends a follower as its leader ended. If the leader goes on, it is marked, so that its end has its followers rechecked.
-- Returns false if either row was locked.
CREATE OR REPLACE FUNCTION perdure.take_outcome(p_id uuid, p_leader uuid) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    newest uuid := perdure.latest(p_leader);
    leader perdure.runs;
BEGIN
    SELECT * INTO leader FROM perdure.runs WHERE id = newest FOR UPDATE SKIP LOCKED;
    IF leader.id IS NULL OR leader.continued_as IS NOT NULL OR NOT perdure.try_lock_run(p_id) THEN
        RETURN false;
    ELSIF leader.finished_at IS NULL THEN
        UPDATE perdure.runs SET has_dependents = true WHERE id = leader.id;
    ELSIF (SELECT finished_at IS NULL FROM perdure.runs WHERE id = p_id) THEN
        PERFORM perdure.end_run(p_id, leader.status, leader.output, leader.error, leader.reason);
        PERFORM perdure.note_end(p_id);
    END IF;
    RETURN true;
END $$;
