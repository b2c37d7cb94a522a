"""Sobol indices: from the coefficients where the series is faithful, and otherwise from the formula."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pcefilt.algebra.integrals.expectations import UNSETTLED, affordable_points, from_batches, report_unsettled
from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.moments import used_germs, variance
from pcefilt.algebra.polynomials.germs import Germ, locate
from pcefilt.algebra.polynomials.quadrature import from_normals, sobol_normals
from pcefilt.algebra.series.expansion import Expansion
from pcefilt.algebra.series.formulas import row_space
from pcefilt.algebra.series.projection import misfits
from pcefilt.runtime.errors import ModelError, check_choice, warn_accuracy

if TYPE_CHECKING:
    import pandas as pd

_FAITHFUL = 1e-4
"""The share of the variance that a series may miss and still give the indices."""

_MOST_CUT = 3  # germs among which values at nodes still follow each to about 1% of its variance
_BY_CORRELATION = "Use the `corr()` or the `sample(n)` of the result's state"


class Input(NamedTuple):
    """Some germs, or only the orthonormal `directions` among them that a correlated Gaussian input fixes."""

    germs: Sequence[Germ]
    directions: np.ndarray | None = None


def inputs_of(variables: Sequence[Expansion]) -> list[Input]:
    inputs = [_as_input(x) for x in variables]
    for (number, x), (other, _) in itertools.permutations(enumerate(variables), 2):
        own, theirs = set(inputs[number].germs), set(inputs[other].germs)
        if inputs[number].directions is None and x.size < len(own) and own != theirs and own & theirs:
            raise ModelError(
                f"inputs {number + 1} and {other + 1} are correlated through the germs that they share, and are not "
                "Gaussian. Stack them into one input, or pass the independent variables that they are made of"
            )
    return inputs


def _as_input(x: Expansion) -> Input:
    germs = used_germs(x)
    if len(germs) > 1 and x._program.is_tabulated:
        warn_accuracy(
            "an input that is known only at nodes, as a posterior's parameter is, cannot be varied apart from the "
            f"others, so its index is that of them all. {_BY_CORRELATION}"
        )
    latents = [marginal.latent for _, marginal in marginals(x)]
    if len(germs) < 2 or not all(latent.is_gaussian for latent in latents):
        return Input(germs)
    slopes = np.zeros((len(latents), len(germs)))
    for row, latent in zip(slopes, latents, strict=True):
        row[locate(latent.function.germs, germs)] = latent.function.slopes
    directions = row_space(slopes)
    return Input(germs, directions if len(directions) < len(germs) else None)


def sobol_indices(variable: Expansion, inputs: Sequence[Input]) -> np.ndarray:
    """First-order and total indices, in shape ``(2,) + variable.shape + (inputs,)``."""
    if all(each.directions is None for each in inputs) and _is_faithful(variable):
        return _from_coefficients(variable, inputs)
    return _by_pick_and_freeze(variable, inputs).reshape(2, *variable.shape, len(inputs))


def _is_faithful(variable: Expansion) -> bool:
    if variable._formulas is None:
        return True
    whole, kept = variance(variable), variance(variable._with(variable.coefficients))
    if np.any(np.abs(whole - kept) > 10 * _FAITHFUL * whole):
        return False
    return bool(np.all(misfits(list(variable._formulas.flat), list(variable._polynomials.flat), 2048) < _FAITHFUL))


def _from_coefficients(variable: Expansion, inputs: Sequence[Input]) -> np.ndarray:
    """The share of variance in the terms of each input alone, and in all terms that have it."""
    positions, powers = variable.basis.terms.take(slice(1, None))
    squares = variable.coefficients[..., 1:] ** 2
    located = locate([germ for each in inputs for germ in each.germs], variable.germs)
    shares = np.zeros((2, *variable.shape, len(inputs)))
    for number, members in enumerate(np.split(located, np.cumsum([len(each.germs) for each in inputs]))[:-1]):
        inside = np.isin(positions, members) & (powers > 0)
        shares[0, ..., number] = squares[..., (inside | (powers == 0)).all(axis=1)].sum(axis=-1)
        shares[1, ..., number] = squares[..., inside.any(axis=1)].sum(axis=-1)
    whole = squares.sum(axis=-1, keepdims=True)
    return shares / np.where(whole > 0, whole, 1.0)


def _by_pick_and_freeze(variable: Expansion, inputs: Sequence[Input]) -> np.ndarray:
    """Saltelli's and Jansen's estimators: compare two sets of points with one that has only the input of the second."""
    program = variable._program
    if program.is_tabulated and len(program.germs) > _MOST_CUT:
        warn_accuracy(
            f"this variable is known only at nodes, which follow its {len(program.germs)} inputs coarsely, so the "
            f"first-order indices may be too low and the totals too high. {_BY_CORRELATION}"
        )
    germs = list(dict.fromkeys([*program.germs, *(germ for each in inputs for germ in each.germs)]))
    families, places = [germ.family for germ in germs], [locate(each.germs, germs) for each in inputs]

    def batch(size: int, number: int) -> tuple[np.ndarray, np.ndarray]:
        a, b = (from_normals(families, half) for half in np.split(sobol_normals(2 * len(germs), size, number), 2))
        at_a, at_b = program.at_germs(a, germs), program.at_germs(b, germs)
        shares, centred = np.zeros((2, variable.size, len(inputs))), at_b - np.nanmean(at_b, axis=1, keepdims=True)
        for column, (rows, (_, directions)) in enumerate(zip(places, inputs, strict=True)):
            mixed = a.copy()
            mixed[rows] = b[rows] if directions is None else a[rows] + directions.T @ (directions @ (b - a)[rows])
            change = program.at_germs(mixed, germs) - at_a
            shares[..., column] = np.nanmean(centred * change, axis=1), np.nanmean(change**2, axis=1) / 2
        whole = np.nanvar(np.hstack([at_a, at_b]), axis=1, keepdims=True)
        return shares / np.where(whole > 0, whole, 1.0), np.ones(shares.shape)

    most = max(512, min(2 * affordable_points(program) // (len(inputs) + 2), 2**22 // max(len(germs), variable.size)))
    for size in sorted({min(size, 2 ** int(np.log2(most))) for size in (2**12, 2**14, 2**16)}):
        estimate = from_batches([batch(size, number) for number in range(8)])
        if estimate.worst < UNSETTLED / 10:
            break
    report_unsettled(estimate.worst, "a Sobol index")
    return estimate.figures.clip(0.0, 1.0)


def named_inputs(germs: Sequence[Germ]) -> dict[str, list[Germ]]:
    """The germs by the name of their input, in the order of creation."""
    groups: dict[object, list[Germ]] = {}
    for germ in sorted(germs, key=lambda germ: germ.serial):
        groups.setdefault(germ.name or (germ.origin if germ.joint else germ), []).append(germ)
    return {each[0].name or f"input {number}": each for number, each in enumerate(groups.values(), 1)}


def sensitivity_table(variable: Expansion, order: int) -> pd.DataFrame:
    import pandas as pd

    check_choice("order", order, [1, 2])
    groups = named_inputs(used_germs(variable))
    names, inputs = list(groups), [Input(germs) for germs in groups.values()]
    pairs = list(itertools.combinations(range(len(names)), 2)) if order == 2 else []
    shares = sobol_indices(variable, inputs + [Input([*inputs[i].germs, *inputs[j].germs]) for i, j in pairs])
    for column, (i, j) in enumerate(pairs, len(names)):
        # What the two do only together: the pair's share less each one's, and for totals the reverse.
        excess = shares[..., column] - shares[..., i] - shares[..., j]
        shares[..., column] = np.maximum([excess[0], -excess[1]], 0.0)
    index = pd.Index(names + [f"{names[i]}, {names[j]}" for i, j in pairs], name="input")
    if variable.ndim:
        components = range(variable.size) if variable.ndim == 1 else list(np.ndindex(variable.shape))
        index = pd.MultiIndex.from_product([components, index], names=["component", "input"])
    return pd.DataFrame({"first": shares[0].ravel(), "total": shares[1].ravel()}, index=index)
