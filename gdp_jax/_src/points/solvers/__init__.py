"""Local solvers: from one start to one point, for many starts at once."""
