"""Sparse expansions from few runs, adaptive bases and the Nataf transform."""
