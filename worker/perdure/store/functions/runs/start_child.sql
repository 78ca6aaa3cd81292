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
    END IF;
    PERFORM perdure.create_relative(r, n, false, (e ->> 'detached')::bool);
    IF r.original_id IS NOT NULL THEN
        UPDATE perdure.runs SET original_id = r.original_id WHERE id = child;
    END IF;
    IF plan.run_id IS NULL THEN
        RETURN;
    ELSIF perdure.take_over(child, plan.children) IS NOT NULL THEN
        RETURN;
    END IF;

    IF stopped.version <> (n ->> 'version')::int THEN
        plan.entries := plan.loose_entries;
        plan.log := plan.loose_log;
    END IF;
    UPDATE perdure.runs SET
        replay_of = stopped.id, claim_reason = 'replay', entries = plan.entries, has_dependents = plan.children <> '{}',
        tags = stopped.tags, state = stopped.state, events_since = coalesce(stopped.events_since, stopped.created_at)
    WHERE id = child;
    IF plan.entries > 0 THEN
        INSERT INTO perdure.checkpoints VALUES (child, 0, plan.entries, plan.log);
    END IF;
    PERFORM perdure.pass_signals(stopped.id, child, plan.signals);
END $$;
