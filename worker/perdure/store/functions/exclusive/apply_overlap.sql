-- Acts for the runs in a key's line that do not simply wait. One that replaces cancels all that were made before it. One
-- that skips is a child, whose id its parent has logged, so it stays and takes the holder's outcome. The key's row is
-- locked. Returns false if it must be called again, since a run's row was locked or it may not cancel.
CREATE OR REPLACE FUNCTION perdure.apply_overlap(p_workspace text, p_key text, p_may_cancel bool) RETURNS bool
LANGUAGE plpgsql AS $$
DECLARE
    holder uuid := (perdure.live_holder(p_workspace, p_key)).id;
    newer record;
    older uuid;
    r perdure.runs;
    done bool := true;
BEGIN
    FOR newer IN
        SELECT id, awaits_key, created_at FROM perdure.runs
        WHERE exclusive_key = p_key COLLATE "C" AND workspace = p_workspace AND awaits_key <> 'wait' AND finished_at IS NULL
        ORDER BY created_at DESC
    LOOP
        IF newer.awaits_key = 'skip' THEN
            IF perdure.try_lock_run(newer.id) THEN
                PERFORM perdure.follow(newer.id, perdure.key_holder(p_workspace, p_key));
            ELSE
                done := false;
            END IF;
            CONTINUE;
        ELSIF NOT p_may_cancel THEN
            RETURN false;
        END IF;
        -- The holder goes last, since its end passes the key on.
        FOREACH older IN ARRAY ARRAY(
            SELECT id FROM perdure.runs
            WHERE exclusive_key = p_key AND workspace = p_workspace AND awaits_key IS NOT NULL AND finished_at IS NULL
              AND created_at < newer.created_at
        ) || holder LOOP
            SELECT * INTO r FROM perdure.runs WHERE id = older FOR UPDATE SKIP LOCKED;
            IF NOT FOUND OR r.continued_as IS NOT NULL THEN
                RETURN false;
            ELSIF r.finished_at IS NULL THEN
                PERFORM perdure.cancel_run(r, format('Replaced by run %s', newer.id));
            END IF;
        END LOOP;
        EXIT;
    END LOOP;
    RETURN done;
END $$;
