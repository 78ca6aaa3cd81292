-- Each suspension with the versions of the flows that it covers. A flow may be here twice: by its name and its queue.
CREATE OR REPLACE VIEW perdure.suspended_flows AS
SELECT s.*, f.id AS flow_id
FROM perdure.suspensions s, LATERAL (
    SELECT id FROM perdure.flows
    WHERE workspace IN ('', s.workspace) AND s.name = CASE s.kind WHEN 'flow' THEN name ELSE queue END
) f;
