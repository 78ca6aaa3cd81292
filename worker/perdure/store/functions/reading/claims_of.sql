-- A run's last thousand claims, oldest first.
CREATE OR REPLACE FUNCTION perdure.claims_of(p_run uuid) RETURNS TABLE (
    epoch int, worker text, build text, reason text, ended text, detail text, started_at timestamptz,
    ended_at timestamptz, replayed int
) LANGUAGE sql STABLE AS $$
    (SELECT epoch, worker, build, reason, ended, detail, started_at, ended_at, replayed
     FROM perdure.claims WHERE run_id = p_run ORDER BY epoch DESC LIMIT 1000)
    UNION ALL
    SELECT epoch, worker, build, claim_reason, CASE WHEN finished_at IS NOT NULL THEN status::text END, NULL,
           claimed_at, finished_at, replayed
    FROM perdure.runs r
    WHERE id = p_run AND epoch > 0 AND NOT EXISTS (SELECT FROM perdure.claims WHERE run_id = p_run AND epoch = r.epoch)
    ORDER BY epoch
$$;
