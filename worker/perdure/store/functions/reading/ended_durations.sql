-- Counts how long the runs took that completed or failed in a period, in the buckets of model/histograms.py.
CREATE OR REPLACE FUNCTION perdure.ended_durations(p_since timestamptz, p_until timestamptz)
RETURNS SETOF perdure.duration_count LANGUAGE sql STABLE AS $$
    SELECT workspace, flow, '', date_bin('1 minute', finished_at, 'epoch'),
           floor(8 * ln(greatest(1, date_part('epoch', finished_at - started_at) * 1e6)) / ln(2::float8))::int, count(*)
    FROM perdure.runs WHERE finished_at >= p_since AND finished_at < p_until AND status <> 'cancelled'
    GROUP BY 1, 2, 4, 5
$$;
