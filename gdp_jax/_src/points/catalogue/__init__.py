"""The set of points: merging them, jumping from them, their number and their regions."""
