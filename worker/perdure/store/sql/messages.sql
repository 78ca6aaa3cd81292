-- name: post_message
-- It may run on an application's connection, so it keeps to the rules in joining.sql.
SELECT perdure.post_signal($1::text, $2::text::uuid, $3::text, $4::bytea, $5::text, $6::bool, $7::text)::text

-- name: answers
SELECT * FROM perdure.answers($1, $2, $3)

-- name: post_and_deliver
SELECT address, perdure.deliver_to(address, false) FROM perdure.post_signal($1, $2, $3, $4, $5, $6, $7) address
