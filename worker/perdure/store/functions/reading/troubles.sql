-- The failure of each failed run, and the latest of each step that is retrying, whose run has yet to end.
CREATE OR REPLACE VIEW perdure.troubles AS
SELECT run_id, workspace, flow, step, key, code, false AS retrying, finished_at AS first_seen, finished_at AS last_seen,
       finished_at AS ended_at
FROM perdure.failures
UNION ALL
SELECT run_id, workspace, flow, step, key, code, true, first_failed_at, failed_at, 'infinity' FROM perdure.backoffs;
