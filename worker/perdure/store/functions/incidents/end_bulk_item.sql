-- Strikes a run off a bulk action's list, and renews the lease. Returns false if the action was taken over or stopped.
CREATE OR REPLACE FUNCTION perdure.end_bulk_item(
    p_id uuid, p_token uuid, p_place int, p_refusal text, p_warnings jsonb, p_lease float8
) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    kept constant int := 20;
    run uuid;
BEGIN
    PERFORM FROM perdure.bulk_actions WHERE id = p_id AND token = p_token FOR UPDATE;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    DELETE FROM perdure.bulk_items WHERE action_id = p_id AND place = p_place RETURNING run_id INTO run;
    UPDATE perdure.bulk_actions SET
        done = done + (p_refusal IS NULL)::int, refused = refused + (p_refusal IS NOT NULL)::int, waiting = NULL,
        refusals = CASE WHEN p_refusal IS NOT NULL AND refused < kept
            THEN refusals || jsonb_build_object(run, p_refusal) ELSE refusals END,
        warnings = CASE WHEN p_warnings <> '[]' AND (SELECT count(*) FROM jsonb_object_keys(warnings)) < kept
            THEN warnings || jsonb_build_object(run, p_warnings) ELSE warnings END,
        due_at = CASE WHEN done + refused + 1 < total THEN clock_timestamp() + make_interval(secs => p_lease) END,
        finished_at = CASE WHEN done + refused + 1 = total THEN clock_timestamp() END
    WHERE id = p_id AND run IS NOT NULL;
    RETURN true;
END $$;
