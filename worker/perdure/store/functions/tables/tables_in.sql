-- The ids of the data tables that a stored value refers to.
CREATE OR REPLACE FUNCTION perdure.tables_in(p_value bytea) RETURNS text[] LANGUAGE sql IMMUTABLE
RETURN ARRAY(SELECT (regexp_matches(encode(p_value, 'escape'), 'perdure-table-([0-9a-f]{32})', 'g'))[1]);
