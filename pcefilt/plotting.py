"""Plots of results. Each accepts and returns matplotlib axes, and imports matplotlib only when it is called."""

from pcefilt.results.plots.best_fits import profiles, starts
from pcefilt.results.plots.distributions import densities, pairs
from pcefilt.results.plots.over_time import innovations, parameters, trajectories
from pcefilt.results.population_plots import goodness_of_fit, predictive_check

__all__ = [
    "densities",
    "goodness_of_fit",
    "innovations",
    "pairs",
    "parameters",
    "predictive_check",
    "profiles",
    "starts",
    "trajectories",
]
