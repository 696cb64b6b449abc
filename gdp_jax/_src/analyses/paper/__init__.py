"""Roy and Bhattacharya's Algorithm 1: one core, and two loops round it. See docs/design.md."""
