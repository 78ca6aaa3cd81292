-- A workspace's limits on replays, with the defaults filled in.
CREATE OR REPLACE FUNCTION perdure.workspace_settings(p_workspace text, OUT replays_per_minute int, OUT max_replay_depth int)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT coalesce(min(w.replays_per_minute), 20), coalesce(min(w.max_replay_depth), 5)
    FROM perdure.workspaces w WHERE name = p_workspace;
END;
