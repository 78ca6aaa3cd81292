-- Sends an operator's outcome for a step of the run p_id, in whose log the caller has seen that step unfinished. The
-- worker checks it again and logs it. Returns the id of the message, which is deleted in that commit.
CREATE OR REPLACE FUNCTION perdure.resolve(p_workspace text, p_id uuid, p_message jsonb, p_detail text) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    r perdure.runs := perdure.lock_run(p_workspace, p_id, 'resolved', '{pending,running,waiting,paused}');
    earlier text;
BEGIN
    IF r.id <> p_id THEN
        RAISE 'Run % has just gone on as run %, so its steps have ended.', p_id, r.id USING ERRCODE = 'PD002';
    END IF;
    SELECT sent ->> 'by' INTO earlier
    FROM perdure.inbox, LATERAL (SELECT convert_from(substr(payload, 2), 'UTF8')::jsonb) message (sent)
    WHERE address = coalesce(r.origin_id, r.id) AND topic = 'operator'
      AND CASE WHEN topic = 'operator' THEN
          sent @> jsonb_build_object('run_id', r.id, 'key', p_message -> 'key') AND sent ->> 'action' <> 'retry' END;
    IF FOUND THEN
        RAISE 'Step "%" has been resolved by % already. That takes effect when the run next executes.',
            p_message ->> 'key', earlier USING ERRCODE = 'PD002';
    END IF;
    PERFORM perdure.record_control(p_workspace, p_id, p_message ->> 'by', 'resolve', p_detail);
    RETURN perdure.intervene(r, ARRAY[p_message]);
END $$;
