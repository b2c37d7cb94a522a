"""`Regression`: run the model at scattered points, and fit the expansion to the results."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.quadrature import from_normals, normal_quantile
from pcefilt.algebra.surrogates.relevance import held_out_residuals, relative_error, sparse_fit
from pcefilt.algebra.surrogates.sparse import FEWEST_RUNS, POOR_FIT, poor_fit
from pcefilt.numerics import linalg
from pcefilt.runtime.errors import ModelError, check_count, check_positive, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.solvers.propagators import MAX_TABLE_SIZE, Design, NonIntrusive, apply_projector

_MOST_TRIED_DESIGNS = 32
_SEARCH_BUDGET = 10**8  # multiplications spent on comparing designs


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class Regression(NonIntrusive):
    """Run the model at a Latin hypercube of points, and fit the coefficients (Rosić 2019, §7.2).

    It needs fewer runs than `Quadrature` with many germs or a high degree. Every fit is cross-validated.

    Parameters
    ----------
    runs : int, optional
        For each fit. By default twice the number of terms, plus five; with ``sparse=True``, at most ten per germ
        and degree.
    sparse : bool, optional
        Whether to fit by the relevance vector machine, which can do with fewer runs than terms, or by least
        squares. By default it is sparse with fewer than 1.5 runs per term.
    tolerance : float
        The validation error, in standard deviations of an output, past which to warn.
    seed : int
        It chooses the points. The same seed gives the same result.
    executor : concurrent.futures.Executor, optional
        Where to run a black box.

    Examples
    --------
    >>> x = pf.normal(np.zeros(8), 1.0)
    >>> y = pf.Regression(runs=40).project(lambda x: x[0] * x[1] + x[2] ** 3, x, degree=3)
    >>> y.basis.size, round(float(y.var()), 6)
    (165, 16.0)
    """

    runs: int | None = None
    sparse: bool | None = None
    tolerance: float = POOR_FIT
    seed: int = 0
    method = "regression"

    def __post_init__(self) -> None:
        if self.runs is not None:
            check_count("runs", self.runs, FEWEST_RUNS)
        if not isinstance(self.sparse, bool | None):
            raise ModelError(f"sparse must be True, False or None, got {self.sparse!r}.")
        check_positive("tolerance", self.tolerance)
        check_count("seed", self.seed, 0)

    def design(self, basis: Basis) -> Design:
        runs = self.runs or 2 * basis.size + FEWEST_RUNS
        if self.sparse and self.runs is None:
            runs = min(runs, max(10 * len(basis.families) * basis.degree, FEWEST_RUNS))
        sparse = runs < 1.5 * basis.size if self.sparse is None else self.sparse
        if not sparse and runs <= basis.size:
            raise ModelError(
                f"Least squares on {basis.size} terms needs more runs than that, got {runs}. Raise runs, or pass "
                "sparse=True."
            )
        if runs * basis.size > MAX_TABLE_SIZE:
            raise ModelError(
                f"Fitting {basis.size:,} terms to {runs:,} runs is past the limit of {MAX_TABLE_SIZE:,} for their "
                "product. Lower the degree or the runs."
            )
        nodes, polynomials, projector = _points(basis, runs, self.seed, sparse)
        weights = np.full(runs, 1 / runs) if projector is None else projector[:, 0].copy()
        return Design(nodes, weights, polynomials, _ValidatedFit(polynomials, projector, basis.degree, self.tolerance))

    def design_within(self, basis: Basis, runs: int) -> Design | None:
        if 2 * basis.size + FEWEST_RUNS > runs:
            return None
        design = replace(self, runs=None, sparse=False).design(basis)
        assert isinstance(design.fit, _ValidatedFit)
        design.fit.has_warned = True  # The error estimator judges it.
        return design


@lru_cache(maxsize=16)
def _points(basis: Basis, runs: int, seed: int, sparse: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the nodes, the polynomials there and, for least squares, the best conditioned of many projectors."""
    rng = np.random.default_rng(seed)
    tries = 1 if sparse else int(np.clip(_SEARCH_BUDGET // (runs * basis.size**2), 1, _MOST_TRIED_DESIGNS))
    candidates = [_scattered_points(basis, runs, rng) for _ in range(tries)]
    if sparse:
        return candidates[0], basis.evaluate(candidates[0]), None
    projectors = [linalg.pinv(basis.evaluate(nodes)) for nodes in candidates]
    best = int(np.argmin([np.linalg.norm(projector) for projector in projectors]))
    return candidates[best], basis.evaluate(candidates[best]), projectors[best]


def _scattered_points(basis: Basis, runs: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a Latin hypercube. The node nearest the centre comes first, as angles are unwrapped about it."""
    from scipy.stats import qmc

    sampler = qmc.LatinHypercube(len(basis.families), scramble=False)
    sampler.rng = rng  # SciPy's releases differ in the argument's name, and in how they derive a stream from it
    normals = normal_quantile(sampler.random(runs).T)
    return from_normals(basis.families, normals[:, np.argsort(np.sum(normals**2, axis=0))])


@dataclass
class _ValidatedFit:
    """Least squares through `projector`, or a sparse fit without one. It warns of its first poor fit only."""

    polynomials: np.ndarray
    projector: np.ndarray | None
    degree: int
    tolerance: float
    has_warned: bool = False

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.projector is None:
            fitted = sparse_fit(self.polynomials, values)
        else:
            fitted = apply_projector(self.projector, values)
        if not self.has_warned:
            error = relative_error(self._held_out_residuals(values, fitted), values).max(initial=0.0)
            if error > self.tolerance:
                self.has_warned = True
                doubt = poor_fit(error, values.shape[1], len(self.polynomials), self.degree)
                warn_accuracy(f"{doubt} In an estimation from a wide prior, this may concern the first rows only.")
        return fitted

    def _held_out_residuals(self, values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        if self.projector is None:
            return held_out_residuals(self.polynomials, values)
        leverages = np.vecdot(self.projector, self.polynomials.T)
        return (values - fitted @ self.polynomials) / np.maximum(1 - leverages, 1e-6)  # each run left out in turn
