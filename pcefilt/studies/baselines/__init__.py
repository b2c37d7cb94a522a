"""Established methods on the same models and data, for comparison."""
