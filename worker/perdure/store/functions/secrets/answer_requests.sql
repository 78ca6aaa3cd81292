-- Wakes every run that waits for a connection. The caller holds the connection's lock. A wait whose row is locked is
-- skipped: its run is closing it, in a batch that may itself be waiting for the connection's lock.
CREATE OR REPLACE FUNCTION perdure.answer_requests(p_workspace text, p_name text) RETURNS void LANGUAGE sql
BEGIN ATOMIC
    INSERT INTO perdure.inbox (address, topic, payload)
    SELECT address, topic, '' FROM perdure.waits
    WHERE workspace = p_workspace AND kind = 'connection' AND schema ->> 'connection' = p_name;
    DELETE FROM perdure.waits WHERE (run_id, key) IN (
        SELECT run_id, key FROM perdure.waits
        WHERE workspace = p_workspace AND kind = 'connection' AND schema ->> 'connection' = p_name
        FOR UPDATE SKIP LOCKED
    );
END;
