"""A stand-in for `scipy.optimize.shgo` on box problems."""
