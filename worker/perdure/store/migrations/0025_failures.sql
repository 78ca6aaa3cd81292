-- Compatible with: 15

-- The conditions of model/filters.py. NULL is no condition.
CREATE TYPE perdure.run_filter AS (
    flow text, queue text, status perdure.status[], tag text, step text, error text, retrying bool, since timestamptz,
    until timestamptz, ended_since timestamptz, parent uuid, input jsonb
);

-- Where and how each failed run failed. It is a table of its own so that other runs pay nothing for its indexes.
CREATE TABLE perdure.failures (
    run_id      uuid PRIMARY KEY,
    workspace   text NOT NULL,
    flow        text NOT NULL,
    step        text NOT NULL,  -- its name, or '-' if the run failed outside any step
    key         text NOT NULL,  -- the step's whole key
    code        text NOT NULL,
    created_at  timestamptz NOT NULL,
    finished_at timestamptz NOT NULL
);

-- A stored error is a MessagePack map that begins with `code`, and whose `step` comes just before `traceback`.
INSERT INTO perdure.failures
SELECT id, workspace, flow, split_part(split_part(step_key, '/', -1), '#', 1), step_key, code, created_at, finished_at
FROM perdure.runs r, LATERAL (
    SELECT coalesce(max(text) FILTER (WHERE field = 'code'), 'ERROR') AS code,
           coalesce(max(text) FILTER (WHERE field = 'step'), '-') AS step_key
    FROM (
        SELECT field, CASE WHEN length(packed) = head + size AND position('\x00' IN substr(packed, head + 1)) = 0
            THEN convert_from(substr(packed, head + 1), 'UTF8') END AS text
        FROM (VALUES
            ('code', substr(error, 8, greatest(0, position('\xa7'::bytea || 'message' IN error) - 8))),
            ('step', decode(substring(
                encode(substr(error, 1, greatest(0, position('\xa9'::bytea || 'traceback' IN error) - 1)), 'hex')
                FROM '^(?:..)*a473746570(.*)$'
            ), 'hex'))
        ) found (field, packed),
        LATERAL (SELECT CASE WHEN length(packed) > 0 THEN get_byte(packed, 0) END AS tag) first_byte,
        LATERAL (SELECT
            CASE tag WHEN 217 THEN 2 WHEN 218 THEN 3 ELSE 1 END AS head,
            CASE WHEN tag BETWEEN 160 AND 191 THEN tag - 160
                 WHEN tag = 217 AND length(packed) > 1 THEN get_byte(packed, 1)
                 WHEN tag = 218 AND length(packed) > 2 THEN get_byte(packed, 1) * 256 + get_byte(packed, 2) END AS size
        ) sizes
    ) texts
) parsed
WHERE status = 'failed';

CREATE INDEX failures_by_end ON perdure.failures (workspace, finished_at, run_id);
-- Its collation keeps a query by time from ever being planned on it.
CREATE INDEX failures_by_kind ON perdure.failures (workspace COLLATE "C", flow, step, code, created_at, run_id);

-- Histograms of how long a flow's runs and steps took in each minute, hour and day. model/histograms.py has the buckets.
CREATE TABLE perdure.durations (
    workspace text NOT NULL,
    flow      text NOT NULL,
    per       text NOT NULL,
    at        timestamptz NOT NULL,
    step      text NOT NULL,   -- its name, or '' for the whole run
    counts    jsonb NOT NULL,  -- by bucket
    PRIMARY KEY (workspace, flow, per, at, step)
) WITH (fillfactor = 70);
CREATE INDEX durations_by_age ON perdure.durations (per COLLATE "C", at);

CREATE TYPE perdure.duration_count AS (workspace text, flow text, step text, at timestamptz, bucket int, count bigint);
