"""Steps: their definition, a call of one, and each attempt of that call."""
