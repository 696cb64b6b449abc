"""The default search, and the count that shares its sampler."""
