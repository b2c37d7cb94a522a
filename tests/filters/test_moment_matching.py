"""The compiled twin of `moment_matching` against the form in NumPy."""

import numpy as np
import pytest

from pcefilt.algebra.series.transforms import IDENTITY, Transform
from pcefilt.filters import moment_matching
from pcefilt.filters.compiled import moment_matching as compiled

GERMS = 4
TERMS = 15


@pytest.mark.parametrize("case", ["plain", "transformed", "known", "without a linear part"])
def test_the_twin_gives_the_same_shape(case):
    forecast, posterior = np.random.default_rng(0).standard_normal((2, GERMS, TERMS))
    posterior[:, 1 + GERMS :] = 0.0
    transforms = [IDENTITY] * GERMS
    if case == "transformed":
        transforms[2] = Transform(lower=0.0)
    if case == "known":
        forecast[1, 1:] = posterior[1, 1:] = 0.0
    if case == "without a linear part":
        forecast[3, 1 : 1 + GERMS] = 0.0
    is_transformed = np.array([not transform.is_identity for transform in transforms])
    narrowed = moment_matching.narrowed_to(forecast, posterior, GERMS)
    expected = moment_matching.with_moments(narrowed, posterior, GERMS, transforms)

    compiled.narrow_to(forecast, posterior, GERMS, is_transformed)
    compiled.with_moments(forecast, TERMS, posterior, GERMS, is_transformed)
    np.testing.assert_allclose(forecast @ forecast.T, posterior @ posterior.T, atol=1e-12)
    if case != "without a linear part":  # There, any direction that is left serves.
        np.testing.assert_allclose(forecast, expected, atol=1e-12)
