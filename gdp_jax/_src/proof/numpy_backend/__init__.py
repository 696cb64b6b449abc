"""Run a program with NumPy, for work that would end before XLA had compiled it."""
