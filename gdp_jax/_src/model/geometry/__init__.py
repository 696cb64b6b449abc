"""Symmetries and constraints: which places are the same, and which ways x can really move."""
