"""The proof's kernel, in Numba. It knows neither f nor the dimension: both are data on a tape.

`records` and `entries` are its face to Python. Every other file imports Numba, and is loaded only by `entries`.
"""
