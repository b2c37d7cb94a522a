"""Truncated series on a basis: their products, and the projection of functions of them."""
