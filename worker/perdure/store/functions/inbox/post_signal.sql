-- Puts a signal in a run's inbox, without locking the run, and returns the address to deliver to.
CREATE OR REPLACE FUNCTION perdure.post_signal(p_workspace text, p_run uuid, p_name text, p_payload bytea)
RETURNS uuid LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    target record;
BEGIN
    SELECT coalesce(named.origin_id, named.id) AS address, newest.status, newest.finished_at INTO target
    FROM perdure.runs named, LATERAL (
        SELECT status, finished_at FROM perdure.runs WHERE id = perdure.latest(coalesce(named.origin_id, named.id)) LIMIT 1
    ) newest
    WHERE named.id = p_run AND named.workspace = p_workspace;
    IF NOT FOUND THEN
        RAISE 'There is no run % in workspace %.', p_run, p_workspace USING ERRCODE = 'PD001';
    ELSIF target.finished_at IS NOT NULL THEN
        RAISE 'Run % is %, so it cannot receive a signal.', p_run, target.status USING ERRCODE = 'PD002';
    END IF;
    INSERT INTO perdure.inbox (address, topic, payload) VALUES (target.address, 'signal:' || p_name, p_payload);
    RETURN target.address;
END $$;
