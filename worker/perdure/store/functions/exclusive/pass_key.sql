-- Gives a key, whose row is locked, to the next run in line, unless its holder still has it. Returns false if a run's
-- row was locked, and it must be called again.
--
-- Every run of an exclusive flow is made waiting in line, where it is in no index that a claim reads, and only this
-- function lets it out. Whoever adds a run to a line or ends a holder calls it afterwards: at once if the key's row can
-- be locked, and else through perdure.rechecks, after their own commit. So of a start and an end that race, the later
-- call sees both, and no run is left behind a free key.
--
-- Messages of Client.send that the holder completed without reading go to the next run, and one is started for them if
-- none waits. That stops at a run which read none of those that it was handed, and got no more.
CREATE OR REPLACE FUNCTION perdure.pass_key(p_workspace text, p_key text) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    k perdure.exclusive_keys;
    last_holder uuid;
    unread bigint[] := '{}';
    next_id uuid;
BEGIN
    SELECT * INTO k FROM perdure.exclusive_keys WHERE workspace = p_workspace AND key = p_key;
    IF k.holder IS NOT NULL THEN
        IF (perdure.live_holder(p_workspace, p_key)).id IS NOT NULL THEN
            RETURN true;
        END IF;
        last_holder := perdure.latest(k.holder);
        IF (SELECT status FROM perdure.runs WHERE id = last_holder) = 'completed' THEN
            unread := ARRAY(SELECT id FROM perdure.inbox WHERE address = k.holder AND starts IS NOT NULL ORDER BY id + 0);
        END IF;
        IF unread = k.handed THEN
            unread := '{}';
        ELSIF unread <> '{}' AND NOT perdure.try_lock_run(last_holder) THEN
            RETURN false;  -- a delivery has those messages
        END IF;
    END IF;

    next_id := perdure.first_in_line(p_workspace, p_key);
    IF next_id IS NULL AND unread = '{}' THEN
        DELETE FROM perdure.exclusive_keys WHERE workspace = p_workspace AND key = p_key;
        RETURN true;
    ELSIF next_id IS NULL THEN
        next_id := gen_random_uuid();
        PERFORM perdure.insert_runs(
            p_workspace, jsonb_build_array(starts || jsonb_build_object('id', next_id, 'exclusive', p_key)), false
        ) FROM perdure.inbox WHERE id = unread[1];
    ELSIF NOT perdure.try_lock_run(next_id) THEN
        RETURN false;
    END IF;

    UPDATE perdure.runs SET awaits_key = NULL, reason = CASE WHEN status = 'paused' THEN reason END,
        ready_at = CASE WHEN status <> 'paused' AND wake_at IS NULL THEN now() END
    WHERE id = next_id AND num_nonnulls(finished_at) = 0
    RETURNING coalesce(origin_id, id) INTO k.holder;
    IF NOT FOUND THEN
        RETURN false;  -- it was cancelled just before it was locked
    END IF;
    UPDATE perdure.exclusive_keys SET holder = k.holder, handed = unread WHERE workspace = p_workspace AND key = p_key;
    IF unread <> '{}' THEN
        UPDATE perdure.inbox SET address = k.holder, delivered = true WHERE id = ANY (unread);
    END IF;
    RETURN true;
END $$;
