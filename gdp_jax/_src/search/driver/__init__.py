"""What every search shares: its set-up, options, budgets, checkpoints, signals and progress."""
