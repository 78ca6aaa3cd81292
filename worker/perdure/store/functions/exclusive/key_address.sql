-- The address under which perdure.message_keys keeps what was sent to an exclusive key, whichever run got it.
CREATE OR REPLACE FUNCTION perdure.key_address(p_workspace text, p_key text) RETURNS uuid LANGUAGE sql STABLE
RETURN encode(substr(sha256(convert_to(jsonb_build_array(p_workspace, p_key)::text, 'UTF8')), 1, 16), 'hex')::uuid;
