"""Measures the error of a series by runs of the function that it approximates, and improves the series."""
