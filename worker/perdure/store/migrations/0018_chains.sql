-- Compatible with: 15

ALTER TABLE perdure.runs
    ADD COLUMN continues     uuid,   -- the run before it in its continue_as chain
    ADD COLUMN event_cursors jsonb;  -- which events the runs before it took; see perdure.carry_events

-- A row for each continue_as chain that has continued and has not ended. It is written under its live run's lock.
CREATE TABLE perdure.chains (
    id           uuid PRIMARY KEY,  -- of its first run
    workspace    text NOT NULL,
    events_since timestamptz,       -- retention keeps the workspace's events from here on
    starts       jsonb NOT NULL     -- what the safety breaker counts; see perdure.meter_chain
);
CREATE INDEX chains_by_events ON perdure.chains (workspace, events_since);
