"""The Gauss-Newton-Markov-Kalman update of one random vector (Rosić 2019, Algorithms 2 and 5)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from pcefilt.algebra.distributions.constructors import gaussian
from pcefilt.algebra.polynomials.quadrature import scattered_normals
from pcefilt.algebra.surrogates.relevance import sparse_fit
from pcefilt.algebra.variable import RandomVariable, concatenate, cov
from pcefilt.filters.problem import Problem
from pcefilt.modelling.rows import SIDE, Rows
from pcefilt.numerics.gain import solve_gain
from pcefilt.runtime.errors import ModelError, check_choice, check_count, check_positive

_SAMPLES = 2**12  # of the expansions, not runs of the model

Update = Callable[[RandomVariable, RandomVariable, Any], RandomVariable]


class Forecast(NamedTuple):
    """A predicted measurement z, a function of the state; its independent noise ε; and what they are set against.

    The measurement is an array, or a random variable that is independent of the state.
    """

    z: RandomVariable
    noise: RandomVariable
    measurement: np.ndarray | RandomVariable


class Analysis(NamedTuple):
    x: RandomVariable
    iterations: int
    converged: bool


def independent_gaussian(x: RandomVariable) -> RandomVariable:
    """Return a Gaussian on new germs, with zero mean and the covariance of `x`."""
    return gaussian(np.zeros(len(x)), np.asarray(np.linalg.qr(x.coefficients[:, 1:].T, mode="r")).T, 1)


def projected_slope(output: RandomVariable, argument: RandomVariable) -> np.ndarray:
    """Return A in the best ``output ≈ A·argument + b``: the Jacobian of Eq. 47, or the gain of Eq. 32."""
    return solve_gain(cov(output, argument), argument.cov())


def regressed_slope(output: RandomVariable, argument: RandomVariable) -> np.ndarray:
    """Return the slope by sparse Bayesian regression (Eqs. 108 to 112), which zeroes what it cannot resolve."""
    both = concatenate([output, argument])
    samples = (both - both.mean()).evaluate(scattered_normals(len(both.germs), _SAMPLES))
    outputs, arguments = np.split(samples, [len(output)])
    return sparse_fit(np.vstack([np.ones(samples.shape[1]), arguments]), outputs)[:, 1:]


_SLOPES = {"projection": projected_slope, "regression": regressed_slope}


@dataclass(frozen=True, kw_only=True)
class GaussMarkov:
    """The options that the paper's smoothers share, and their iteration."""

    linearisation: Literal["projection", "jacobian", "regression"] = "projection"
    gain: Literal["projection", "regression"] = "projection"
    linearisation_error: bool = False
    iterations: int = 100
    tolerance: float = 0.01

    def __post_init__(self) -> None:
        check_choice("linearisation", self.linearisation, ("projection", "jacobian", "regression"))
        check_choice("gain", self.gain, tuple(_SLOPES))
        check_choice("linearisation_error", self.linearisation_error, (False, True))
        check_count("iterations", self.iterations)
        check_positive("tolerance", self.tolerance)
        if self.linearisation_error and self.linearisation == "jacobian":
            raise ModelError('The Jacobian does not show its own error. Use linearisation="projection" to count that.')

    def update(self, x_f: RandomVariable, y: RandomVariable, measurement: Any) -> RandomVariable:
        """Update by Eqs. 52 and 76, for the forecast `y` of the measurement."""
        return x_f + _SLOPES[self.gain](x_f, y) @ (measurement - y)

    def analyse(
        self,
        x_f: RandomVariable,
        forward: Callable[[RandomVariable], Forecast],
        rebase: Callable[[RandomVariable], RandomVariable],
        update: Update,
        *,
        is_linear: bool,
    ) -> Analysis:
        """Update `x_f` again and again, each time with `forward` linearised over the latest posterior.

        `rebase` puts a posterior, which has gained the germs of the noise, back on the basis that `forward` takes.
        """
        x_a = x_f
        resolution = 1e-9 * (np.abs(x_f.mean()) + x_f.std()) + 1e-300
        for count in range(1, self.iterations + 1):
            # A trace of the prior keeps a slope in directions that a perfect sensor has fixed.
            x = rebase(x_a + 1e-8 * (x_f - x_f.mean())) if (x_a.std() < resolution).any() else x_a
            z, noise, measurement = forward(x)
            previous = x_a
            x_a = rebase(update(x_f, self._linearised(x_f, x, z, noise), measurement))
            change = np.maximum(abs(x_a.mean() - previous.mean()), abs(x_a.std() - previous.std()))
            if is_linear or (change <= self.tolerance * x_a.std() + resolution).all():
                return Analysis(x_a, count, True)
        return Analysis(x_a, self.iterations, False)

    def _linearised(
        self, x_f: RandomVariable, x: RandomVariable, z: RandomVariable, noise: RandomVariable
    ) -> RandomVariable:
        """Return the forecast of the measurement from `x_f`, by the affine map that best takes `x` to `z`."""
        H = regressed_slope(z, x) if self.linearisation == "regression" else projected_slope(z, x)
        y = H @ (x_f - x.mean()) + z.mean() + noise  # Eqs. 53 and 77
        if self.linearisation_error:
            y = y + independent_gaussian(z - H @ x)
        return y


def check_gaussian_readings(problem: Problem, rows: Rows) -> None:
    others = problem.non_gaussian | rows.details[:, SIDE].any(axis=0)
    if others.any():
        raise ModelError(
            f"The published methods take Gaussian readings only, but {list(problem.model.sensors)[others.argmax()]!r} "
            "has another noise law or a reading past a limit. Use the default method, or pf.Filter()."
        )
