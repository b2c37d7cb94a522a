"""Text and LaTeX for a random variable."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.algebra.series.expansion import Expansion

_LETTERS = {"hermite": "H", "legendre": "P", "laguerre": "L", "jacobi": "J"}
_TERMS_SHOWN = 6
_COMPONENTS_SHOWN = 8


def _plus_minus(mean: float, std: float) -> str:
    """Both figures, with the mean given down to the fourth digit of the standard deviation."""
    ratio = abs(mean) / std if std > 0 else 100.0
    digits = min(16, 4 + int(math.log10(ratio))) if 1 < ratio < math.inf else 4
    return f"{0.0 if ratio < 1e-12 else mean:.{digits}g} ± {std:.4g}"


def as_text(variable: Expansion) -> str:
    means, stds = np.ravel(variable.mean()), np.ravel(variable.std())
    opening = f"{type(variable).__name__}("
    body = np.array2string(
        np.arange(variable.size).reshape(variable.shape),
        formatter={"int": lambda row: _plus_minus(means[row], stds[row])},
        separator=", ",
        prefix=opening,
        threshold=24,
    )
    return f"{opening}{body}, germs={len(variable.germs)}, terms={variable.basis.size})"


def as_latex(variable: Expansion) -> str | None:
    """The leading terms of a scalar or a vector; None leaves other shapes to `as_text`."""
    if variable.ndim > 1 or variable.size == 0:
        return None
    lines = [_series(variable, row) for row in variable._rows[:_COMPONENTS_SHOWN]]
    if variable.ndim == 0:
        return f"${lines[0]}$"
    body = r" \\ ".join(lines + [r"\vdots"] * (variable.size > _COMPONENTS_SHOWN))
    return rf"$\left[\begin{{array}}{{l}} {body} \end{{array}}\right]$"


def _series(variable: Expansion, coefficients: np.ndarray) -> str:
    present = np.flatnonzero(coefficients[1:]) + 1
    largest = present[np.argsort(-np.abs(coefficients[present]), kind="stable")[:_TERMS_SHOWN]]
    numbers = np.argsort(np.argsort([germ.serial for germ in variable.germs], kind="stable")) + 1
    text = _number(coefficients[0])
    for term in np.sort(largest):
        factors = "".join(
            rf"\,{_LETTERS[variable.basis.families[position].name]}_{{{power}}}(\xi_{{{numbers[position]}}})"
            for position, power in zip(*(part[term] for part in variable.basis.terms), strict=True)
            if power
        )
        text += f" {'-' if coefficients[term] < 0 else '+'} {_number(abs(coefficients[term]))}{factors}"
    return text + r" + \cdots" * (len(present) > _TERMS_SHOWN)


def _number(value: float) -> str:
    mantissa, _, exponent = f"{value:.4g}".partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa
