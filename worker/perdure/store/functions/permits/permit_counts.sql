-- Whether a permit still counts. It does only while the claim that took it holds its run, so a crash leaks none. A
-- cancel ends the claim before its worker has heard of it, so those permits count a moment longer.
CREATE OR REPLACE FUNCTION perdure.permit_counts(p perdure.permits) RETURNS bool LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce((
        SELECT token IS NOT DISTINCT FROM p.token OR (status = 'cancelled' AND finished_at > now() - interval '1 second')
        FROM perdure.runs WHERE id = p.run_id
    ), false);
END $$;
