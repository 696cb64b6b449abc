"""Whole searches: their schedule, budgets, verdicts, results and checkpoints."""
