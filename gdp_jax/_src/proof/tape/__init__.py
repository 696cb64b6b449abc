"""From the program of f to a flat list of scalar operations, an array at a time."""
