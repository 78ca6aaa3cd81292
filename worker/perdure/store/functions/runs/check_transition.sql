-- Refuses any change to a finished run, and any change of status that a run's life does not allow.
CREATE OR REPLACE FUNCTION perdure.check_transition() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF OLD.finished_at IS NOT NULL THEN
        RAISE 'Run % is %, and a finished run cannot be changed.', OLD.id, OLD.status USING ERRCODE = 'PD002';
    END IF;
    IF (NEW.finished_at IS NOT NULL) <> (NEW.status >= 'completed') OR NOT (CASE OLD.status
        WHEN 'pending' THEN NEW.status <> 'waiting'
        WHEN 'running' THEN NEW.status <> 'pending'
        WHEN 'waiting' THEN NEW.status IN ('running', 'paused', 'failed', 'cancelled')
        WHEN 'paused'  THEN NEW.status <> 'waiting'
    END) THEN
        RAISE 'Run % is % and cannot become %.', OLD.id, OLD.status, NEW.status USING ERRCODE = 'PD002';
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER transitions AFTER UPDATE ON perdure.runs FOR EACH ROW
    WHEN (OLD.status <> NEW.status OR OLD.finished_at IS NOT NULL)
    EXECUTE FUNCTION perdure.check_transition();
