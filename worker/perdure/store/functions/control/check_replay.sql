-- Raises unless the run may be replayed now.
CREATE OR REPLACE FUNCTION perdure.check_replay(p_workspace text, p_id uuid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    r record;
    per_minute int;
    max_depth int;
BEGIN
    SELECT flow, status, finished_at, replay_depth INTO r FROM perdure.runs WHERE id = p_id AND workspace = p_workspace;
    IF NOT FOUND THEN
        RAISE 'There is no run % in workspace %.', p_id, p_workspace USING ERRCODE = 'PD001';
    END IF;
    SELECT * INTO per_minute, max_depth FROM perdure.workspace_settings(p_workspace);
    IF r.finished_at IS NULL THEN
        RAISE 'Run % is %, and only a finished run can be replayed.', p_id, r.status USING ERRCODE = 'PD002';
    ELSIF perdure.safety_pause(p_workspace, r.flow) IS NOT NULL THEN
        RAISE '%', perdure.safety_pause(p_workspace, r.flow) USING ERRCODE = 'PD002';
    ELSIF r.replay_depth >= max_depth THEN
        RAISE 'Run % ends a chain of % replays, and the limit of its depth is %. Raise it with: perdure workspace --max-replay-depth N',
            p_id, r.replay_depth, max_depth USING ERRCODE = 'PD002';
    ELSIF per_minute <= (
        SELECT count(*) FROM perdure.runs
        WHERE workspace = p_workspace AND replay_of IS NOT NULL AND created_at > clock_timestamp() - interval '1 minute'
          AND started_by IS NULL  -- a child that a replay resumes is part of that replay
    ) THEN
        RAISE 'Workspace % has reached its limit of % replays a minute. Wait, or raise it with: perdure workspace --replays-per-minute N',
            p_workspace, per_minute USING ERRCODE = 'PD002';
    END IF;
END $$;
