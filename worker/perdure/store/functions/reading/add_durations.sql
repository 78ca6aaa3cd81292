-- Adds counts to the histograms of the minute, the hour and the day in which they fall.
CREATE OR REPLACE FUNCTION perdure.add_durations(p_counts perdure.duration_count[]) RETURNS void LANGUAGE plpgsql
SET enable_seqscan = off SET jit = off AS $$
BEGIN
    INSERT INTO perdure.durations AS d
    SELECT workspace, flow, per, at, step, jsonb_object_agg(bucket, count) FROM (
        SELECT workspace, flow, per, date_trunc(per, c.at, 'UTC') AS at, step, bucket, sum(count) AS count
        FROM unnest(p_counts) c, perdure.tally_spans WHERE c.at > now() - kept GROUP BY 1, 2, 3, 4, 5, 6
    ) summed GROUP BY 1, 2, 3, 4, 5
    ORDER BY 1, 2, 3, 4, 5  -- so that two daemons cannot deadlock
    ON CONFLICT (workspace, flow, per, at, step) DO UPDATE SET counts = d.counts || (
        SELECT jsonb_object_agg(key, value::bigint + coalesce((d.counts -> key)::bigint, 0)) FROM jsonb_each(excluded.counts)
    );
    DELETE FROM perdure.durations WHERE ctid = ANY (ARRAY(
        SELECT old.ctid FROM perdure.tally_spans s, LATERAL (
            SELECT ctid FROM perdure.durations WHERE per = s.per COLLATE "C" AND at < now() - s.kept - ('1 ' || s.per)::interval
            LIMIT 10000 FOR UPDATE SKIP LOCKED
        ) old
    ));
END $$;
