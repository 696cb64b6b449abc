"""Branch and bound: clear the box, and show each point that is left to be unique."""
