"""The ways in and out: plots, files, the command, `shgo` and NumPyro."""
