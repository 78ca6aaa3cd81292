-- A time before which every event is committed. An event gets its `sent_at` before it commits, so it can appear behind
-- one that a run has already taken. The start of another role's transaction is hidden, and is taken as a minute ago.
CREATE OR REPLACE FUNCTION perdure.events_settled() RETURNS timestamptz LANGUAGE plpgsql AS $$
BEGIN
    RETURN least(now(), (
        SELECT min(coalesce((SELECT xact_start FROM pg_stat_get_activity(l.pid) WHERE pid = l.pid), now() - interval '1 minute'))
        FROM pg_locks l
        WHERE l.relation = 'perdure.events'::regclass AND l.mode = 'RowExclusiveLock'
          AND l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
    ));
END $$;
