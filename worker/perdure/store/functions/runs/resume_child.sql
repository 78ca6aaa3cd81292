-- Gives a replay's new child the plan that was stored for the child that stopped.
CREATE OR REPLACE FUNCTION perdure.resume_child(p_id uuid, p_version int, stopped perdure.runs, plan perdure.child_plans)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF perdure.take_over(p_id, plan.children) IS NOT NULL THEN
        RETURN;
    ELSIF stopped.version <> p_version THEN
        plan.entries := plan.loose_entries;
        plan.log := plan.loose_log;
    END IF;
    UPDATE perdure.runs SET
        replay_of = stopped.id, claim_reason = 'replay', entries = plan.entries, has_dependents = plan.children <> '{}',
        tags = stopped.tags, state = stopped.state, events_since = coalesce(stopped.events_since, stopped.created_at)
    WHERE id = p_id;
    IF plan.entries > 0 THEN
        INSERT INTO perdure.checkpoints VALUES (p_id, 0, plan.entries, plan.log);
    END IF;
    PERFORM perdure.pass_signals(stopped.id, p_id, plan.signals);
END $$;
