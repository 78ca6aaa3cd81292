-- Compatible with: 15

-- What each build says of a code flow. The flow's row in perdure.flows is a copy of one of these.
CREATE TABLE perdure.declarations (
    flow_id     bigint NOT NULL,
    build       text NOT NULL,   -- '' stands for workers of release 0.1.0, which write to perdure.flows instead
    spec        jsonb NOT NULL,  -- columns of perdure.flows, and `handlers`, the topics that its state handles
    deployed_at timestamptz,     -- when its first worker started; NULL if only `perdure run` has had this build
    decided_at  timestamptz,     -- when the flow's row was last changed to match it
    seen_at     timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (flow_id, build)
);
CREATE INDEX declarations_by_build ON perdure.declarations (build);
