-- Adds a batch of finished runs to perdure.tallies and perdure.durations. This is done in the background, so that the
-- commit that ends a run does not pay for it. Returns whether more are due.
CREATE OR REPLACE FUNCTION perdure.tally(p_lag interval DEFAULT '5 seconds', p_batch int DEFAULT 20000)
RETURNS bool LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    since timestamptz;
    settled timestamptz;
    batch_end timestamptz;
BEGIN
    SELECT until INTO since FROM perdure.tallied FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    -- Stop at the start of the oldest open transaction that writes runs, since it may yet commit an earlier end. p_lag
    -- covers transactions of other roles, whose start this one cannot see.
    SELECT greatest(since, least(now() - p_lag, min(xact_start))) INTO settled
    FROM pg_locks l JOIN pg_stat_activity a USING (pid)
    WHERE a.datname = current_database() AND a.backend_type = 'client backend'
      AND l.relation = 'perdure.runs'::regclass AND l.mode = 'RowExclusiveLock';
    SELECT finished_at INTO batch_end FROM perdure.runs WHERE finished_at > since AND finished_at < settled
    ORDER BY finished_at OFFSET p_batch LIMIT 1;

    INSERT INTO perdure.tallies AS t
    SELECT workspace, tag, per, date_trunc(per, minute, 'UTC'), flow_id,
           sum(completed), sum(failed), sum(cancelled), sum(took), max(longest)
    FROM perdure.ended_between(since, coalesce(batch_end, settled)), perdure.tally_spans
    WHERE minute > now() - kept GROUP BY 1, 2, 3, 4, 5
    ON CONFLICT (workspace, tag, per, at, flow_id) DO UPDATE SET
        completed = t.completed + excluded.completed, failed = t.failed + excluded.failed,
        cancelled = t.cancelled + excluded.cancelled, took = t.took + excluded.took,
        longest = greatest(t.longest, excluded.longest);
    PERFORM perdure.add_durations(ARRAY(SELECT d FROM perdure.ended_durations(since, coalesce(batch_end, settled)) d));
    UPDATE perdure.tallied SET until = coalesce(batch_end, settled);
    DELETE FROM perdure.tallies t USING perdure.tally_spans s WHERE t.per = s.per AND t.at < now() - s.kept;
    RETURN batch_end IS NOT NULL;
END $$;
