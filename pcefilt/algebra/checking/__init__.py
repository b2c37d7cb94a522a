"""Measures the error of a series by runs of the function that it stands for, and improves it."""
