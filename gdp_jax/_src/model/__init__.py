"""From f, a box, symmetries and constraints to derivatives."""
