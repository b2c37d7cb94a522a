"""Moves a variable onto as many new Gaussian germs as it has components, which keeps a filter's steps short."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from pcefilt.algebra import moments
from pcefilt.algebra.equivalent_series import equivalent_series
from pcefilt.algebra.nataf import nataf_from_draws, nataf_rebase
from pcefilt.algebra.polynomials.basis import Basis, highest_degree, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ, doubts_of, new_germs, setting_on
from pcefilt.algebra.polynomials.quadrature import scattered_rule
from pcefilt.algebra.series.expansion import E, Expansion
from pcefilt.algebra.series.formulas import gaussian_mask
from pcefilt.algebra.series.pieces import zero_coefficients
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import scaled_spectrum, triangular_root, unit_scales
from pcefilt.runtime.errors import ModelError, check_choice, warn_accuracy
from pcefilt.runtime.memory import check_memory

_NATAF_TERMS = 2_000
"""The degree of a Nataf transform is lowered, down to 2, until its basis has at most this many terms."""

_NATAF_DRAWS = 2**16
"""The marginals of a formula are taken from this many quasi-random points."""

_UPDATES_BEFORE_HINT = 5
"""A filter's loop is told about `rebase` after this many updates without it."""


_update_numbers: WeakKeyDictionary[Germ, int] = WeakKeyDictionary()
"""It holds, for each germ of measurement noise, the number of the update that brought it into a state."""


def rebased(variable: E, method: str) -> E:
    """Return a variable on new germs with the same mean and covariance, and with "nataf" nearly the same marginals."""
    check_choice("method", method, ["gaussian", "nataf"])
    (equivalent,) = equivalent_series(variable)
    mean = moments.mean(equivalent).ravel()
    root = _covariance_root(equivalent)
    if method == "gaussian":
        basis = total_degree_basis((HERMITE,) * variable.size, 1)
        anomalies = root
    else:
        basis = _nataf_basis(variable)
        anomalies = _with_covariance(_nataf_series(variable, basis)[:, 1:], root)
    coefficients = zero_coefficients((variable.size,), basis.size)
    coefficients[:, 0] = mean
    coefficients[:, 1 : 1 + anomalies.shape[1]] = anomalies
    germs = new_germs(basis.families, doubts_of(variable.germs), setting_on(variable.germs))
    return variable._new(coefficients.reshape(*variable.shape, basis.size), basis, germs, variable._truncation)


def _covariance_root(variable: Expansion) -> np.ndarray:
    """Return a lower-triangular L for which ``L Lᵀ`` is the covariance."""
    if variable._formulas is None:
        factor = variable._rows[:, 1:]
    else:
        scales, values, vectors = scaled_spectrum(moments.covariance(variable, variable))
        factor = scales[:, None] * vectors * np.sqrt(values)
    if not np.isfinite(factor).all():
        raise ModelError("This variable has no finite covariance to keep. Check the steps before it for an overflow.")
    return triangular_root(factor)


def _nataf_basis(variable: Expansion) -> Basis:
    """Return a basis of the variable's degree if that is affordable, and at least of degree 2, which skew needs."""
    degree = max(highest_degree(variable.size, variable.degree, _NATAF_TERMS), 2)
    basis = total_degree_basis((HERMITE,) * variable.size, degree)
    what = f"The Nataf transform of {variable.size} components"
    check_memory(variable.size**2 * basis.size, what, "Use the Gaussian rebase, x.rebase().")
    return basis


def _nataf_series(variable: Expansion, onto: Basis) -> np.ndarray:
    if variable._formulas is None and variable.germs and gaussian_mask(variable.germs).all():
        return nataf_rebase(variable._rows, variable.basis, onto)
    program = variable._program
    nodes, _ = scattered_rule(program.families, _NATAF_DRAWS)
    draws = program.at(nodes)
    return nataf_from_draws(draws[:, np.isfinite(draws).all(axis=0)], onto)


def _with_covariance(anomalies: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return the series nearest to `anomalies` whose covariance is exactly ``root rootᵀ`` (orthogonal Procrustes)."""
    variances = unit_scales(np.vecdot(root, root))[:, None] ** 2
    left, _, right = linalg.svd(root.T @ (anomalies / variances), full_matrices=False)
    return root @ left @ right


def note_update(x: Expansion, y: Expansion) -> None:
    """Count the covariances of a state with its noisy measurement, and suggest `rebase` once if their germs pile up.

    The germs that only the measurement has are its noise. A state that holds the noise of earlier measurements comes
    from a filter's loop. Nothing is counted in an affine series, where germs cost little, or in a state that has
    no more germs than `rebase` would leave.
    """
    state, measurement = sorted([x, y], key=lambda each: len(each.germs))
    is_affine = measurement._formulas is None and measurement.basis.degree <= 1
    if is_affine or len(state.germs) <= state.size:
        return
    noise = set(measurement.germs).difference(state.germs)
    if all(germ in _update_numbers for germ in noise):
        return
    number = 1 + max([_update_numbers.get(germ, 0) for germ in state.germs], default=0)
    _update_numbers.update(dict.fromkeys(noise, number))
    if number == _UPDATES_BEFORE_HINT:
        warn_accuracy(
            f"This variable has gathered {len(state.germs)} germs from its updates, so each step takes longer "
            "than the last. End each step of the loop with x = x.rebase(), which keeps its mean and covariance."
        )
