-- The periods by which outcomes are counted, and how long the counts of each are kept.
CREATE OR REPLACE VIEW perdure.tally_spans (per, kept) AS
VALUES ('minute', interval '3 hours'), ('hour', interval '8 days'), ('day', interval '400 days');
