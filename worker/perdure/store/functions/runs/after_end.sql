-- Does what follows from a run's end for its waits, its messages, its relatives and its key. Returns whether it left
-- work for a delivery.
CREATE OR REPLACE FUNCTION perdure.after_end(r perdure.runs) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    own_address uuid := coalesce(r.origin_id, r.id);
    posted bool;
BEGIN
    IF r.has_dependents THEN
        DELETE FROM perdure.waits WHERE run_id = r.id;
        DELETE FROM perdure.backoffs WHERE run_id = r.id;
        INSERT INTO perdure.inbox (address, topic)
        SELECT coalesce(origin_id, id), 'cancel' FROM perdure.runs
        WHERE parent_id = own_address AND finished_at IS NULL AND NOT detached;
    END IF;

    IF r.continued_as IS NOT NULL THEN
        RETURN r.has_dependents;
    END IF;
    IF r.mail > 0 OR r.origin_id IS NOT NULL THEN
        -- Unread signals stay, for a replay.
        DELETE FROM perdure.inbox WHERE address = own_address AND (payload IS NULL OR topic = 'cleanup');
    END IF;
    IF r.origin_id IS NOT NULL THEN
        DELETE FROM perdure.chains WHERE id = r.origin_id;
    END IF;
    posted := r.has_dependents OR r.parent_id IS NOT NULL;
    IF r.has_dependents THEN
        INSERT INTO perdure.rechecks (run_id) SELECT id FROM perdure.runs WHERE outcome_of = own_address;
    END IF;
    IF r.exclusive_key IS NOT NULL AND r.awaits_key IS NULL THEN
        posted := NOT perdure.recheck(r.id) OR posted;
    END IF;
    IF r.status = 'failed' THEN
        posted := perdure.start_on_failure(r.id) OR posted;
    END IF;
    RETURN posted;
END $$;
