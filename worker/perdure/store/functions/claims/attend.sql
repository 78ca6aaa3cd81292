-- Takes a worker's session lock, for as long as this connection lasts. The lock is shared, so that a worker that doubts
-- its connection can take it on a new one before it closes the old.
CREATE OR REPLACE FUNCTION perdure.attend(p_worker text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_lock_shared(hashtextextended(p_worker, 0));
    INSERT INTO perdure.sessions VALUES (p_worker, pg_postmaster_start_time())
    ON CONFLICT (worker) DO UPDATE SET server_started = excluded.server_started, missed_at = NULL;
END $$;
