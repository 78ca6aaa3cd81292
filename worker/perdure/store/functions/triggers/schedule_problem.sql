-- A sentence on a schedule that skips its ticks, is late, or starts runs that fail. NULL if it does none of these.
CREATE OR REPLACE FUNCTION perdure.schedule_problem(t perdure.triggers) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    busy bool := EXISTS (SELECT FROM perdure.runs WHERE id = perdure.latest(t.last_run) AND finished_at IS NULL);
    cause text := CASE WHEN busy THEN format(', since run %s has not ended', t.last_run) END;
    failed int := perdure.failed_in_a_row(t.recent_runs);
BEGIN
    RETURN CASE
        WHEN busy AND t.skipped = 1 THEN 'It skipped its last tick' || cause
        WHEN busy AND t.skipped > 1 THEN format('It skipped its last %s ticks', t.skipped) || cause
        WHEN t.tick_at < now() - interval '5 s' THEN concat(
            'Its tick of ', to_char(t.tick_at AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS "UTC"'), ' has not fired', cause)
        WHEN failed = 1 THEN 'Its last run failed'
        WHEN failed > 1 THEN format('Its last %s runs failed', failed)
    END;
END $$;
