-- For autoscalers: the runs that have, or are ready for, a place in a shared process.
CREATE OR REPLACE FUNCTION perdure.shared_demand() RETURNS bigint LANGUAGE sql STABLE
RETURN perdure.slot_demand(true);
