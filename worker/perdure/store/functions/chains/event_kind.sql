-- The key of an event's name and match in a chain's cursors. Waits of one kind get each event once.
CREATE OR REPLACE FUNCTION perdure.event_kind(p_name text, p_match jsonb) RETURNS text LANGUAGE sql STABLE
RETURN encode(substr(sha256(convert_to(jsonb_build_array(p_name, p_match)::text, 'UTF8')), 1, 15), 'base64');
