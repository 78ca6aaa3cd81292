-- Pauses a run. One that a worker is executing is only asked to pause, and the worker releases it between steps.
CREATE OR REPLACE FUNCTION perdure.pause(p_workspace text, p_id uuid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    r perdure.runs := perdure.lock_run(p_workspace, p_id, 'paused', '{pending,running,waiting}');
BEGIN
    IF r.token IS NOT NULL THEN
        UPDATE perdure.runs SET pause_requested = true WHERE id = r.id;
    ELSE
        -- A delayed start keeps its time, so that resuming does not start it early. A waiting run has its timers
        -- in its log and its signals in its inbox, so it is simply replayed when it is resumed.
        UPDATE perdure.runs SET status = 'paused', paused_by = 'operator', reason = 'Paused by user',
            ready_at = NULL, wake_at = NULL, gate = '', resuming = false, topics = NULL,
            not_before = CASE WHEN status <> 'waiting' THEN wake_at END
        WHERE id = r.id;
    END IF;
END $$;
