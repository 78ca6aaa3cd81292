-- Applies the effect by which a flow says how long it needs to clean up after a cancel. With `begins` it has just been
-- told of one, and its time counts from now: a wait for a slot is no part of it.
CREATE OR REPLACE FUNCTION perdure.set_cleanup(p_id uuid, e jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    seconds float8 := e ->> 'seconds';
    r perdure.runs;
BEGIN
    IF NOT coalesce((e ->> 'begins')::bool, false) THEN
        UPDATE perdure.runs SET cleanup = coalesce(seconds, 0)
        WHERE id = p_id AND cleanup IS DISTINCT FROM coalesce(seconds, 0) AND num_nonnulls(cleanup_until) = 0;
        RETURN;
    END IF;
    UPDATE perdure.runs SET cleanup_until = clock_timestamp() + make_interval(secs => coalesce(seconds, cleanup))
    WHERE id = p_id RETURNING * INTO r;
    DELETE FROM perdure.inbox WHERE address = coalesce(r.origin_id, r.id) AND topic = 'cleanup';
    PERFORM perdure.cancel_spawned(r);
END $$;
