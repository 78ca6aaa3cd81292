-- Called after every end of a run that no daemon counts in its metrics. A daemon counts only the results and the
-- failures that it commits.
CREATE OR REPLACE FUNCTION perdure.note_end(p_id uuid) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO perdure.uncounted_ends
    SELECT flow, status, greatest(0, extract(epoch FROM finished_at - created_at)), finished_at
    FROM perdure.runs WHERE id = p_id;
END $$;
