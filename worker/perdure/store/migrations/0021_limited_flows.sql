-- Compatible with: 15

-- The end of every claim asks whether its flow has a concurrency limit.
CREATE INDEX flows_limited ON perdure.flows (name) WHERE concurrency IS NOT NULL;
