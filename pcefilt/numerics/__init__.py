"""Numerical methods that know no model and no `RandomVariable`.

A `LogDensity` (`density.py`) is searched and then integrated, within a `Budget` of runs (`budget.py`):

- `maximise.py` finds its local maxima from many starts, each of which `trust_region.py` optimises.
- `integrate.py` does adaptive importance sampling around them. The proposal is a `Mixture` (`mixture.py`), the nodes
  and their weights are in `importance_nodes.py`, and `particles.py` finds the shape of a hard density.
- `verification.py` decides whether those nodes are verified, and `comparison.py` whether a Gaussian would do.

`check.py` reports the outcome to the user. The other files are tools: for weighted points (`weights.py`, `valleys.py`),
for the filters (`gain.py`, `gaussian_sums.py`, `reduction.py`), and for linear algebra (`linalg.py`).

Points are the columns of a ``(d, Q)`` array. It is written ``(d, S)`` where they are the starts of a search.
"""
