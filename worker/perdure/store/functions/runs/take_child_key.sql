-- Gives a child, whose row is locked, its idempotency key. If another run has that, the child follows it. Otherwise it
-- joins the line of its exclusive key, if it has one.
--
-- Returns false if it is not yet known who has the key, and the caller must leave a recheck. Meanwhile the child follows
-- itself, so that it is not claimed, and stays out of its line, so that it neither holds a key nor replaces a run.
CREATE OR REPLACE FUNCTION perdure.take_child_key(p_id uuid, p_key text) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    child perdure.runs;
    owner uuid;
    owner_flow text;
BEGIN
    SELECT * INTO child FROM perdure.runs WHERE id = p_id;
    IF child.finished_at IS NOT NULL THEN
        RETURN true;
    END IF;
    owner := perdure.try_take_key(p_id, child.workspace, p_key);
    IF owner IS NULL THEN
        UPDATE perdure.runs SET
            undecided = jsonb_build_object('key', p_key, 'exclusive', exclusive_key, 'overlap', awaits_key),
            outcome_of = id, exclusive_key = NULL, awaits_key = NULL, ready_at = NULL,
            reason = CASE WHEN status = 'paused' THEN reason ELSE 'Waiting for a transaction that has its key' END
        WHERE id = p_id AND undecided IS NULL;
        RETURN false;
    ELSIF child.undecided IS NOT NULL THEN
        UPDATE perdure.runs SET
            undecided = NULL, outcome_of = NULL, exclusive_key = undecided ->> 'exclusive', awaits_key = undecided ->> 'overlap',
            ready_at = CASE WHEN status <> 'paused' AND wake_at IS NULL THEN now() END,
            reason = CASE WHEN status = 'paused' THEN reason END
        WHERE id = p_id;
    END IF;

    SELECT flow INTO owner_flow FROM perdure.runs WHERE id = owner;
    IF owner = p_id THEN
        PERFORM perdure.join_line(p_id);
    ELSIF owner_flow <> child.flow THEN
        PERFORM perdure.fail_run(p_id, 'REFUSED', format(
            'The key "%s" belongs to run %s of flow %s, so it cannot start %s.', p_key, owner, owner_flow, child.flow
        ));
    ELSIF perdure.descends_from(child, owner) THEN
        PERFORM perdure.fail_run(p_id, 'DEADLOCK', format('The key "%s" belongs to its ancestor, run %s.', p_key, owner));
    ELSE
        PERFORM perdure.follow(p_id, owner);
    END IF;
    RETURN true;
END $$;
