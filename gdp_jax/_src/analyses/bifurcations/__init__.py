"""`branches`: every branch of roots over a range of one parameter."""
