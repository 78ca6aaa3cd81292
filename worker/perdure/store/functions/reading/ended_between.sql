-- Counts the runs that finished in a period, by minute, flow and tag. The tag '' stands for all runs.
CREATE OR REPLACE FUNCTION perdure.ended_between(p_since timestamptz, p_until timestamptz) RETURNS TABLE (
    workspace text, tag text, minute timestamptz, flow_id bigint, completed bigint, failed bigint, cancelled bigint,
    took interval, longest interval
) LANGUAGE sql STABLE AS $$
    SELECT workspace, tag, date_bin('1 minute', finished_at, 'epoch'), flow_id,
           count(*) FILTER (WHERE status = 'completed'), count(*) FILTER (WHERE status = 'failed'),
           count(*) FILTER (WHERE status = 'cancelled'),
           sum(finished_at - coalesce(started_at, finished_at)), max(finished_at - coalesce(started_at, finished_at))
    FROM perdure.runs, unnest(tags || ''::text) tag
    WHERE finished_at >= p_since AND finished_at < p_until GROUP BY 1, 2, 3, 4
$$;
