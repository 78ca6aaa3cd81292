-- Lifts a suspension, or changes the rate of one that is lifted. perdure.let_out does the rest.
CREATE OR REPLACE FUNCTION perdure.unsuspend(p_workspace text, p_kind text, p_name text, p_rate float8, p_actor text)
RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    UPDATE perdure.suspensions SET lifted_at = coalesce(lifted_at, now()), rate = p_rate, next_at = clock_timestamp()
    WHERE (workspace, kind, name) = (p_workspace, p_kind, p_name);
    IF NOT FOUND THEN
        RAISE 'The % % is not suspended.', p_kind, p_name USING ERRCODE = 'PD002';
    END IF;
    PERFORM perdure.record(
        p_workspace, NULL, p_actor, 'unsuspend',
        nullif(concat_ws(' ', CASE p_kind WHEN 'queue' THEN 'queue ' || p_name END,
                         'at ' || trim_scale(round(p_rate::numeric, 4)) || '/s'), ''),
        CASE p_kind WHEN 'flow' THEN p_name END);
    RETURN p_name;
END $$;
