-- Compatible with: 15

-- A row for each step that has failed and will be tried again. It stays until the step or its run ends.
CREATE TABLE perdure.backoffs (
    run_id          uuid NOT NULL,
    key             text NOT NULL,
    workspace       text NOT NULL,
    flow            text NOT NULL,
    step            text NOT NULL,  -- its name
    code            text NOT NULL,
    message         text NOT NULL,
    attempt         int NOT NULL,   -- the last that failed
    first_failed_at timestamptz NOT NULL,
    failed_at       timestamptz NOT NULL,
    next_at         timestamptz NOT NULL,
    schema          jsonb NOT NULL, -- of its result
    created_at      timestamptz NOT NULL,  -- the run's
    PRIMARY KEY (run_id, key)
);
CREATE INDEX backoffs_by_flow ON perdure.backoffs (workspace, flow, created_at, run_id);

-- Of a step that is backing off already, SQL has only the sentence in its run's reason. So its row lacks the error at
-- first, and the run is woken: a worker replays it, fills the row in and parks it again.
INSERT INTO perdure.backoffs
SELECT r.id, found[2], r.workspace, r.flow, split_part(regexp_replace(found[2], '.*/', ''), '#', 1), 'UNKNOWN',
       'Its error is in its timeline.', found[1]::int - 1, r.claimed_at, r.claimed_at,
       coalesce(r.wake_at, r.ready_at, now()), '{}', r.created_at
FROM perdure.runs r, regexp_matches(r.reason, 'for attempt (\d{1,9}) of step "([^"]+)"', 'g') found
WHERE r.status = 'waiting'
ON CONFLICT DO NOTHING;
UPDATE perdure.runs SET has_dependents = true, wake_at = CASE WHEN ready_at IS NULL THEN now() END
WHERE id IN (SELECT run_id FROM perdure.backoffs)
   OR status = 'waiting' AND reason ~ ', and [0-9,]+ more$';  -- the reason names only three waits

-- A flow or a queue that an operator has suspended. Once it is lifted, the row stays while its runs are let out.
CREATE TABLE perdure.suspensions (
    workspace    text NOT NULL,
    kind         text NOT NULL,  -- flow or queue
    name         text NOT NULL,
    actor        text NOT NULL,
    reason       text,
    suspended_at timestamptz NOT NULL DEFAULT now(),
    lifted_at    timestamptz,
    rate         float8,         -- how many runs are let out a second; NULL is as fast as possible
    next_at      timestamptz,    -- when the next one may go
    PRIMARY KEY (workspace, kind, name)
);

-- Runs that were ready while their flow or queue was suspended. They are out of the queue, so claims never read them.
CREATE TABLE perdure.suspended_runs (
    run_id     uuid PRIMARY KEY,
    workspace  text NOT NULL,
    flow_id    bigint NOT NULL,
    priority   int NOT NULL,
    created_at timestamptz NOT NULL
);
CREATE INDEX suspended_runs_in_order ON perdure.suspended_runs (flow_id, workspace, priority DESC, created_at);

-- An action on many runs, which any worker carries on with.
CREATE TABLE perdure.bulk_actions (
    id          uuid PRIMARY KEY,
    workspace   text NOT NULL,
    action      text NOT NULL,
    filter      jsonb NOT NULL,
    options     jsonb NOT NULL,
    actor       text NOT NULL,
    created_at  timestamptz NOT NULL DEFAULT now(),
    finished_at timestamptz,
    stopped_by  text,
    due_at      timestamptz,  -- when it goes on, or when the lease of whoever is at it ends; NULL once it has finished
    token       uuid,         -- set during a lease
    waiting     text,         -- why it is not going on now
    total       int NOT NULL,
    done        int NOT NULL DEFAULT 0,
    refused     int NOT NULL DEFAULT 0,
    refusals    jsonb NOT NULL DEFAULT '{}',  -- the first few, by run
    warnings    jsonb NOT NULL DEFAULT '{}'
);
CREATE INDEX bulk_actions_due ON perdure.bulk_actions (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX bulk_actions_by_time ON perdure.bulk_actions (workspace, created_at);

-- The runs that it has yet to act on. They are chosen once, when it is accepted.
CREATE TABLE perdure.bulk_items (
    action_id uuid NOT NULL,
    place     int NOT NULL,
    run_id    uuid NOT NULL,
    PRIMARY KEY (action_id, place)
);

ALTER TABLE perdure.triggers
    ADD COLUMN run         jsonb,                   -- what a schedule made at run time starts; its `source` is its name
    ADD COLUMN tick_at     timestamptz,             -- a schedule's first tick that has neither fired nor been dropped
    ADD COLUMN skipped     int NOT NULL DEFAULT 0,  -- ticks dropped in a row because its last run had not ended
    ADD COLUMN recent_runs uuid[] NOT NULL DEFAULT '{}';  -- a schedule's last few, newest first
CREATE UNIQUE INDEX triggers_by_name ON perdure.triggers (workspace, source) WHERE run IS NOT NULL;
CREATE INDEX triggers_declared ON perdure.triggers (id) WHERE run IS NULL;
UPDATE perdure.triggers SET recent_runs = ARRAY[last_run] WHERE type = 'schedule' AND last_run IS NOT NULL;

-- By name and not in perdure.triggers, so that a deploy which edits a schedule does not resume it.
CREATE TABLE perdure.paused_schedules (
    workspace text NOT NULL,
    name      text NOT NULL,  -- the flow's, for the schedules that it declares
    actor     text NOT NULL,
    PRIMARY KEY (workspace, name)
);
