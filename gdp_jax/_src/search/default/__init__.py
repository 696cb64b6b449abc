"""The default search: `find`, `minimize` and `maximize`."""
