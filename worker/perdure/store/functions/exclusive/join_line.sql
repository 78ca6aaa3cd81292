-- Called for a new child or continuation, which may have been put in a key's line. If an ancestor holds the key, the run
-- could wait for ever for a run that waits for it, so it fails.
CREATE OR REPLACE FUNCTION perdure.join_line(p_id uuid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    r perdure.runs;
    holder perdure.runs;
BEGIN
    SELECT * INTO r FROM perdure.runs WHERE id = p_id AND num_nonnulls(awaits_key) > num_nonnulls(finished_at);
    IF NOT FOUND THEN
        RETURN;
    END IF;
    holder := perdure.live_holder(r.workspace, r.exclusive_key);
    IF perdure.descends_from(r, coalesce(holder.origin_id, holder.id)) THEN
        PERFORM perdure.fail_run(p_id, 'DEADLOCK', format(
            'Its ancestor, run %s, holds the exclusive key "%s". Give it another value, or use perdure.continue_as.',
            coalesce(holder.origin_id, holder.id), rtrim(r.exclusive_key, '/')
        ));
    ELSE
        PERFORM perdure.recheck(p_id);
    END IF;
END $$;
