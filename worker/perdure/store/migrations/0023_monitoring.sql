-- Compatible with: 15

-- Runs that ended otherwise than by their flow's own result, such as by a cancel. Often no worker sees that happen, so
-- each is noted here until one worker takes it into its metrics.
CREATE TABLE perdure.uncounted_ends (
    flow     text NOT NULL,
    status   perdure.status NOT NULL,
    seconds  float8 NOT NULL,  -- from the run's making
    ended_at timestamptz NOT NULL
);

-- What a worker says of itself, for `perdure doctor`.
ALTER TABLE perdure.workers
    ADD COLUMN problem text,                        -- why it is not ready
    ADD COLUMN scarce  jsonb NOT NULL DEFAULT '[]'; -- what it has nearly used up: [resource, used, limit]
