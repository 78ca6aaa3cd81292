-- Stores an action on the runs p_ids, or else on all that match, oldest first. It also deletes month-old ones.
CREATE OR REPLACE FUNCTION perdure.accept_bulk(
    p_workspace text, p_action text, p_filter jsonb, p_force bool, p_most int, p_ids uuid[], p_options jsonb, p_actor text
) RETURNS uuid LANGUAGE plpgsql AS $$
DECLARE
    accepted uuid := gen_random_uuid();
    ids uuid[] := coalesce(p_ids, perdure.runs_to_act_on(p_workspace, p_action, p_filter, p_force, p_most));
BEGIN
    INSERT INTO perdure.bulk_items
    SELECT accepted, CASE WHEN p_ids IS NULL THEN -place ELSE place END, id FROM unnest(ids) WITH ORDINALITY chosen (id, place);
    INSERT INTO perdure.bulk_actions (id, workspace, action, filter, options, actor, total, due_at, finished_at)
    VALUES (accepted, p_workspace, p_action, p_filter, p_options, p_actor, cardinality(ids),
            CASE WHEN ids <> '{}' THEN now() END, CASE WHEN ids = '{}' THEN now() END);
    PERFORM perdure.record(p_workspace, NULL, p_actor, 'bulk ' || p_action,
        format('%s: %s run%s', accepted, cardinality(ids), CASE WHEN cardinality(ids) <> 1 THEN 's' END)
            || coalesce(' matching ' || nullif(p_filter, '{}')::text, ''),
        p_filter ->> 'flow');
    DELETE FROM perdure.bulk_actions
    WHERE workspace = p_workspace AND created_at < now() - interval '30 days' AND finished_at < now() - interval '30 days';
    RETURN accepted;
END $$;
