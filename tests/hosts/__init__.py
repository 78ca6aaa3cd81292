"""One suite of scenarios for both hosts of the engine. It is a package so that its worker stops when it ends."""
