"""Roy and Bhattacharya's Algorithm 1 as printed. docs/paper.md says where the rest departs from it."""
