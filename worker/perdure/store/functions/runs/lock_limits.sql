-- Takes the lock that guards the counts of concurrency limits, rate limits and breakers, until commit. There is one
-- lock for all flows, and its holder never waits for a run's row, so two daemons' batches cannot deadlock.
CREATE OR REPLACE FUNCTION perdure.lock_limits() RETURNS void LANGUAGE sql
RETURN pg_advisory_xact_lock(hashtextextended('perdure.limits', 0));
