-- Starts a child of run r, from the effect e. If r is a replay, `resumes` may name a child of the old run that stopped
-- short. The new child is then a replay of that one, and begins with the plan that was stored when r was made. With no
-- plan, or while another replay has the runs that it spawned, it starts over with the same idempotency keys.
CREATE OR REPLACE FUNCTION perdure.start_child(r perdure.runs, e jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    n jsonb := e -> 'run';
    child uuid := n ->> 'id';
    stopped perdure.runs;
    plan perdure.child_plans;
BEGIN
    IF e ->> 'resumes' IS NOT NULL THEN
        SELECT * INTO stopped FROM perdure.runs WHERE id = (e ->> 'resumes')::uuid;
        SELECT * INTO plan FROM perdure.child_plans WHERE run_id = stopped.id;
    END IF;
    IF stopped.seed <> (n ->> 'seed')::uuid THEN
        -- It had gone on with continue_as, so its last part is the one to resume.
        n := n || jsonb_build_object(
            'flow', stopped.flow, 'flow_id', stopped.flow_id, 'version', stopped.version, 'seed', stopped.seed,
            'limit_key', stopped.limit_key, 'input', encode(stopped.input, 'base64')
        );
        n := n - '{exclusive,overlap}'::text[] || jsonb_strip_nulls(jsonb_build_object(
            'exclusive', stopped.exclusive_key, 'overlap', CASE WHEN stopped.exclusive_key IS NOT NULL THEN 'wait' END
        ));
    END IF;
    IF stopped.id IS NOT NULL AND stopped.outcome_of IS NULL THEN
        n := n - '{key,delay}'::text[];  -- the child that stopped has the key, and has waited
    END IF;
    PERFORM perdure.create_relatives(r, ARRAY[n || jsonb_build_object('detached', e -> 'detached')], false);
    IF plan.run_id IS NOT NULL AND stopped.outcome_of IS NULL THEN
        PERFORM perdure.resume_child(child, (n ->> 'version')::int, stopped, plan);
    END IF;
    IF NOT n ? 'key' THEN
        PERFORM perdure.join_line(child);
    ELSIF NOT perdure.take_child_key(child, n ->> 'key') THEN
        INSERT INTO perdure.rechecks (run_id) VALUES (child);
    END IF;
END $$;
