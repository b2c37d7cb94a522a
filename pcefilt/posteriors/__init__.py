"""The posterior of a record, of several experiments and of a static problem.

A `PosteriorDensity` (`density.py`) is a prior (`unknowns.py`) times a `Likelihood`. `inference.py` searches and
integrates it, and is the place to start reading. The answer is a `Cloud` of weighted nodes (`cloud.py`), which
`tables.py` turns into the states at every row, and `innovations.py` into diagnostics.

- `likelihoods.py` chooses the likelihood of a record: `runs.py` with `reading_fit.py`, or `filtered.py` under process
  noise, which `finer_filter.py` checks.
- `gaussian.py` and `lengthening.py` supply first guesses. The first also has the Gaussian answer that is returned where
  nodes cannot be used.
- `several/` fits experiments that share unknowns, `static/` a problem without time, and `point/` finds best fits.

To add a kind of likelihood, subclass `Likelihood`: set `readings` and `size`, and return a `Fit` from ``__call__``.
Then ``Inference(PosteriorDensity(unknowns, likelihood), demands).run(None)`` finds and checks its posterior.
`static/density.py` has a short example.
"""
