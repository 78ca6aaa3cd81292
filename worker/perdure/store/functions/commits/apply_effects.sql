-- Applies what a run's new log entries change outside its log: tags, spend, state, waits, children and
-- messages. It is called only for a write that has passed the fence in perdure.exchange.
CREATE OR REPLACE FUNCTION perdure.apply_effects(p_id uuid, p_effects jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    r perdure.runs;
    e jsonb;
    children jsonb[] := '{}';  -- a row of them, to start together
    spend numeric := 0;
    dependents bool := false;
BEGIN
    SELECT * INTO r FROM perdure.runs WHERE id = p_id;
    FOR e IN SELECT jsonb_array_elements(p_effects) LOOP
        IF cardinality(children) > 0 AND e ->> 'do' <> 'start_child' THEN
            PERFORM perdure.start_children(r, children);
            children := '{}';
        END IF;
        CASE e ->> 'do'
        WHEN 'tag' THEN
            UPDATE perdure.runs SET tags = tags || (e ->> 'tag') WHERE id = p_id AND e ->> 'tag' <> ALL (tags);
        WHEN 'publish', 'reset', 'progress' THEN
            PERFORM perdure.store_output(p_id, coalesce(r.origin_id, r.id), e);
        WHEN 'spend' THEN
            spend := spend + (e ->> 'amount')::numeric;
        WHEN 'consume' THEN
            DELETE FROM perdure.inbox WHERE id = ANY (ARRAY(SELECT jsonb_array_elements(e -> 'messages')::bigint));
        WHEN 'state' THEN
            UPDATE perdure.runs SET state = decode(e ->> 'state', 'base64') WHERE id = p_id;
        WHEN 'open_wait' THEN
            INSERT INTO perdure.waits (run_id, key, address, workspace, kind, topic, title, link, schema, match, until)
            VALUES (p_id, e ->> 'key', coalesce(r.origin_id, r.id), r.workspace, e ->> 'kind', e ->> 'topic', e ->> 'title',
                    e ->> 'link', e -> 'schema', e -> 'match', perdure.instant((e ->> 'until')::bigint));
            dependents := true;
        WHEN 'close_wait' THEN
            DELETE FROM perdure.waits WHERE run_id = p_id AND key = e ->> 'key';
        WHEN 'start_child' THEN
            children := children || e;
            dependents := true;
        WHEN 'cancel_child' THEN
            INSERT INTO perdure.inbox (address, topic) VALUES ((e ->> 'id')::uuid, 'cancel');
        WHEN 'answer' THEN
            UPDATE perdure.message_keys SET run_id = p_id, ask = e ->> 'outcome', answer = decode(e ->> 'value', 'base64')
            WHERE address = coalesce(r.origin_id, r.id) AND topic = e ->> 'topic' AND key = e ->> 'key' AND answer IS NULL;
        WHEN 'signal' THEN
            PERFORM perdure.send_signal(r, e);
        WHEN 'emit' THEN
            -- The key stays as long as a replay could come to it again.
            IF perdure.first_receiver((e ->> 'key')::uuid, 'event', '', coalesce(r.original_id, r.id)) IS NULL THEN
                INSERT INTO perdure.events (workspace, name, payload, fields)
                VALUES (r.workspace, e ->> 'name', decode(e ->> 'payload', 'base64'), e -> 'fields');
            END IF;
        WHEN 'cleanup' THEN
            PERFORM perdure.set_cleanup(p_id, e);
        WHEN 'back_off' THEN
            PERFORM perdure.back_off(r, e);
            dependents := true;
        WHEN 'end_back_off' THEN
            DELETE FROM perdure.backoffs WHERE run_id = p_id AND key = e ->> 'key';
        END CASE;
    END LOOP;
    IF cardinality(children) > 0 THEN
        PERFORM perdure.start_children(r, children);
    END IF;
    IF spend > 0 THEN
        PERFORM perdure.meter(r.workspace, r.flow_id, 0, spend);
    END IF;
    IF spend > 0 OR dependents > r.has_dependents THEN
        UPDATE perdure.runs SET spent = spent::numeric + spend, has_dependents = has_dependents OR dependents
        WHERE id = p_id;
    END IF;
END $$;
