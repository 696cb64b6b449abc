"""One run to one point: Newton's method, descent, and confirming what it reached."""
