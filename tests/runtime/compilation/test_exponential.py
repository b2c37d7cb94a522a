import numba
import numpy as np

from pcefilt.runtime.compilation.exponential import exp


@numba.njit(fastmath={"contract", "nsz"})
def each(values):
    return np.array([exp(value) for value in values])


def test_it_is_numpys_to_a_rounding_over_the_whole_range():
    rng, ends = np.random.default_rng(0), [0, 709.78, 709.79, -745.1, -745.2, 1e300, -1e300, np.inf, -np.inf, np.nan]
    values = np.concatenate(
        [rng.uniform(-760, 760, 10**5), rng.normal(0, 2, 10**5), 10 ** rng.uniform(-30, 0, 99), ends]
    )
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(each(values), np.exp(values), rtol=4.5e-16, atol=5e-324)
    assert each(np.zeros(1)) == 1
