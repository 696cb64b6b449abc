"""A Gaussian process of one variable that holds many scales at once, fitted in linear time."""
