"""The network of minima and saddles: steepest descents, routes between minima, and exports."""
