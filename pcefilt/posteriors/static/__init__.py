"""The posterior of a problem without time, ``z = y + noise``, for `invert` and `update`.

Both read the measurement with `readings.py`, which tabulates a noise that is not Gaussian by `error_density.py`.
`density.py` makes the posterior density, and `nodes.py` integrates it and returns a random variable.

- `invert` has a function for ``y``, which `forward.py` runs. `iteration.py` finds the Gaussian answer that comes first.
- `update` has a random variable for ``y``. `conditioning.py` splits the problem into independent blocks, and
  `inputs.py` finds the few unknowns that each block's ``y`` depends on.
"""
