"""A first look at f over the whole box."""
