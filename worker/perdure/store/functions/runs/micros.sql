-- A timestamp as microseconds since 1970.
CREATE OR REPLACE FUNCTION perdure.micros(moment timestamptz) RETURNS bigint LANGUAGE sql STABLE
RETURN (extract(epoch FROM moment) * 1000000)::bigint;
