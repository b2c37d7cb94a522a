"""The inputs whose Sobol indices a user asks for, and the table of those indices."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pcefilt.algebra.integrals.sobol import USE_CORRELATION, Input, sobol_indices
from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.polynomials.germs import Germ, locate
from pcefilt.algebra.series.expansion import Expansion, used_germs
from pcefilt.algebra.series.formulas import row_space
from pcefilt.runtime.errors import ModelError, check_choice, warn_accuracy

if TYPE_CHECKING:
    import pandas as pd


def inputs_of(variables: Sequence[Expansion]) -> list[Input]:
    """Turn variables into inputs, and refuse those that cannot be varied apart from one another."""
    inputs = [_as_input(x) for x in variables]
    for first, second in itertools.permutations(range(len(inputs)), 2):
        own = set(inputs[first].germs)
        other = set(inputs[second].germs)
        has_more_germs = inputs[first].directions is None and variables[first].size < len(own)
        if has_more_germs and own != other and own & other:
            raise ModelError(
                f"Inputs {first + 1} and {second + 1} are correlated through the germs that they share, and are not "
                "Gaussian. Stack them into one input, or pass the independent variables that they are made of."
            )
    return inputs


def _as_input(x: Expansion) -> Input:
    """Find the germs of `x`. If it is a map of Gaussians, also find the directions among them that it fixes."""
    germs = used_germs(x)
    if len(germs) < 2:
        return Input(germs)
    if x._program.is_tabulated:
        warn_accuracy(
            "An input that is known only at nodes, as a posterior's parameter is, cannot be varied apart from the "
            f"others, so its index is that of them all. {USE_CORRELATION}"
        )
    latents = [marginal.latent for _, marginal in marginals(x)]
    if not all(latent.is_gaussian for latent in latents):
        return Input(germs)
    slopes = np.zeros((len(latents), len(germs)))
    for row, latent in zip(slopes, latents, strict=True):
        row[locate(latent.function.germs, germs)] = latent.function.slopes
    directions = row_space(slopes)
    return Input(germs, directions if len(directions) < len(germs) else None)


def named_inputs(germs: Sequence[Germ]) -> dict[str, list[Germ]]:
    """Group the germs by the name of their input, in the order of creation."""
    groups: dict[object, list[Germ]] = {}
    for germ in sorted(germs, key=lambda germ: germ.serial):
        unnamed_key = germ.origin if germ.joint else germ
        groups.setdefault(germ.name or unnamed_key, []).append(germ)
    return {group[0].name or f"input {number}": group for number, group in enumerate(groups.values(), 1)}


def sensitivity_table(variable: Expansion, order: int) -> pd.DataFrame:
    """Tabulate the first-order and total index of each named input, and at `order` 2 those of each pair."""
    import pandas as pd

    check_choice("order", order, [1, 2])
    groups = named_inputs(used_germs(variable))
    names = list(groups)
    pairs = list(itertools.combinations(names, 2)) if order == 2 else []
    inputs = [Input(groups[name]) for name in names] + [Input(groups[a] + groups[b]) for a, b in pairs]
    first, total = sobol_indices(variable, inputs)
    for column, (a, b) in enumerate(pairs, len(names)):
        # The indices of the two as one input give those of their interaction, by inclusion and exclusion.
        alone = [names.index(a), names.index(b)]
        first[..., column] = np.maximum(first[..., column] - first[..., alone].sum(axis=-1), 0.0)
        total[..., column] = np.maximum(total[..., alone].sum(axis=-1) - total[..., column], 0.0)

    index = pd.Index(names + [f"{a}, {b}" for a, b in pairs], name="input")
    if variable.ndim:
        components = range(variable.size) if variable.ndim == 1 else list(np.ndindex(variable.shape))
        index = pd.MultiIndex.from_product([components, index], names=["component", "input"])
    return pd.DataFrame({"first": first.ravel(), "total": total.ravel()}, index=index)
