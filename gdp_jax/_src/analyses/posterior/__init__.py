"""From the modes of a log density to its evidence, the weight of each mode, and draws."""
