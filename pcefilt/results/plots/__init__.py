"""Plots of results. Only these files import matplotlib."""
