-- The triggers of every flow.
CREATE OR REPLACE VIEW perdure.live_triggers AS
SELECT named.*, live.*
FROM (
    SELECT DISTINCT coalesce(nullif(workspace, ''), 'default') AS workspace, name AS flow
    FROM perdure.flows WHERE triggers <> '[]'
) named, perdure.triggers_of(named.workspace, named.flow) live;
