-- The triggers of the version of a flow that gets live events. A code flow's triggers belong to the workspace
-- `default`. `timed` is true for those that workers fire when they are due: schedules and polls. `reason` says why a
-- trigger is blocked. A code flow's timed triggers are blocked while no worker serves it, or else a flow that was
-- deleted from the app would fire for ever.
CREATE OR REPLACE FUNCTION perdure.triggers_of(p_workspace text, p_flow text) RETURNS TABLE (
    flow_id bigint, version int, type text, source text, spec jsonb, timed bool, enabled bool, reason text
) LANGUAGE plpgsql STABLE ROWS 1 AS $$
DECLARE
    g perdure.graphs;
    f perdure.flows;
    paused_by text := (SELECT actor FROM perdure.paused_schedules WHERE workspace = p_workspace AND name = p_flow);
BEGIN
    SELECT * INTO g FROM perdure.graphs WHERE workspace = p_workspace AND name = p_flow;
    IF g.active IS NULL AND (
        p_workspace <> 'default' OR NOT EXISTS (SELECT FROM perdure.flows WHERE name = p_flow AND workspace = '')
    ) THEN
        RETURN;
    END IF;
    f := perdure.find_flow(p_workspace, p_flow, NULL);
    flow_id := f.id;
    version := f.version;
    enabled := coalesce(g.enabled, true);
    FOR spec IN SELECT one FROM jsonb_array_elements(f.triggers) one WHERE one ->> 'type' <> 'manual' LOOP
        type := spec ->> 'type';
        source := perdure.trigger_source(p_workspace, p_flow, spec);
        timed := type IN ('schedule', 'poll', 'rss') OR spec ->> 'imap' IS NOT NULL;
        reason := CASE
            WHEN NOT enabled THEN 'The flow is switched off'
            WHEN type = 'schedule' AND paused_by IS NOT NULL THEN 'Paused by ' || paused_by
            WHEN timed AND f.workspace = '' AND NOT perdure.is_served(f.id) THEN 'No live worker serves the flow'
            WHEN f.workspace <> '' AND spec ->> 'function' IS NOT NULL AND NOT EXISTS (
                SELECT FROM perdure.workers w WHERE w.live_until > now() AND spec ->> 'function' = ANY (w.offers)
            ) THEN format('No live worker has the step %s', spec ->> 'function')
        END;
        RETURN NEXT;
    END LOOP;
END $$;
