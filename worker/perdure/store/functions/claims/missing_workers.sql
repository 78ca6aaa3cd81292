-- Finds the workers whose session lock has been gone for over a second. The sweep takes their runs without waiting for
-- the leases. `due` is when to look again, if some worker is missing.
--
-- A closed connection does not prove death, so a worker has that second to take its lock again. A restart of Postgres
-- ends every session and says nothing of the workers, so locks from before it count for nothing.
CREATE OR REPLACE FUNCTION perdure.missing_workers(OUT gone text[], OUT due timestamptz) LANGUAGE plpgsql AS $$
DECLARE
    grace constant interval := '1.2 seconds';
    s perdure.sessions;
BEGIN
    gone := '{}';
    FOR s IN SELECT * FROM perdure.sessions ORDER BY worker LOOP
        IF s.missed_at IS NULL AND s.server_started = pg_postmaster_start_time() THEN
            IF pg_try_advisory_xact_lock(hashtextextended(s.worker, 0)) THEN
                UPDATE perdure.sessions SET missed_at = clock_timestamp() WHERE worker = s.worker AND missed_at IS NULL;
                due := least(due, clock_timestamp() + grace);
            END IF;
        ELSIF s.server_started <> pg_postmaster_start_time()
            OR NOT EXISTS (SELECT FROM perdure.runs WHERE token IS NOT NULL AND worker = s.worker) AND s.missed_at + grace < now()
        THEN
            DELETE FROM perdure.sessions WHERE worker = (
                SELECT worker FROM perdure.sessions same WHERE worker = s.worker AND same IS NOT DISTINCT FROM s
                FOR UPDATE SKIP LOCKED
            );
        ELSIF s.missed_at + grace < now() THEN
            gone := gone || s.worker;
            due := least(due, now() + interval '0.1 seconds');  -- for the runs that this sweep cannot take
        ELSE
            due := least(due, s.missed_at + grace);
        END IF;
    END LOOP;
END $$;
