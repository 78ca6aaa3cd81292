-- Cancels the unfinished runs that r has spawned, with the next delivery.
CREATE OR REPLACE FUNCTION perdure.cancel_spawned(r perdure.runs) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO perdure.inbox (address, topic)
    SELECT coalesce(origin_id, id), 'cancel' FROM perdure.runs
    WHERE parent_id = coalesce(r.origin_id, r.id) AND finished_at IS NULL AND detached;
END $$;
