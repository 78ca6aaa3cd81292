-- Gives a new child its idempotency key. If another run has that, the child follows it.
CREATE OR REPLACE FUNCTION perdure.take_child_key(p_id uuid, p_key text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    child perdure.runs;
    taken record;
BEGIN
    UPDATE perdure.runs SET key = p_key WHERE id = p_id;
EXCEPTION WHEN unique_violation THEN
    SELECT * INTO child FROM perdure.runs WHERE id = p_id;
    SELECT id, flow INTO taken FROM perdure.runs WHERE workspace = child.workspace AND key = p_key;
    IF taken.id IS NULL THEN
        PERFORM perdure.take_child_key(p_id, p_key);  -- retention has just deleted it
    ELSIF taken.flow <> child.flow THEN
        PERFORM perdure.fail_run(p_id, 'REFUSED', format(
            'The key "%s" belongs to run %s of flow %s, so it cannot start %s.', p_key, taken.id, taken.flow, child.flow
        ));
    ELSIF perdure.descends_from(child, taken.id) THEN
        PERFORM perdure.fail_run(p_id, 'DEADLOCK', format('The key "%s" belongs to its ancestor, run %s.', p_key, taken.id));
    ELSE
        PERFORM perdure.follow(p_id, taken.id);
    END IF;
END $$;
