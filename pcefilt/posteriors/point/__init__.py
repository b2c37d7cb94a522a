"""The density at single points, in the user's units: best fits, their profiles, and other people's samplers.

An `Objective` (`objective.py`) is the log-likelihood or the log-posterior, with the names and units of `named.py`.
`search.py` maximises it, `profiles.py` profiles it, and `public_density.py` hands it to the user as a function. For a
population, `marginal.py` has an objective in which the subjects' own values are integrated out.
"""
