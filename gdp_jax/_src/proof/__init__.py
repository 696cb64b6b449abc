"""Bounds on f over a box, and the branch and bound that shows no point is left."""
