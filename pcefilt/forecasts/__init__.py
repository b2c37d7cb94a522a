"""Distributions over time, and the forecast that is checked against runs of the model.

A `State` is the distribution at one time, a `History` holds the estimates of all rows of a run, and a `RandomPath` is
their joint distribution. For how a forecast is made, start reading at `choice.py`. The methods `advance`, `simulate`
and `galerkin_system` of a model are in `advancing.py`, `simulation.py` and `galerkin_system.py`.
"""
