"""Count the points by the Kac–Rice integral, where they are too many to list."""
