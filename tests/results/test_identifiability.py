import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf

x, y, z, fast, slow, idle, k = sp.symbols("x y z fast slow idle k")


@pytest.mark.parametrize("several", [False, True])
def test_notes_name_what_the_data_leave_open(several):
    model = pf.Model({x: -k * x, z: idle}, observe={"x": x, "full": fast / (1 + fast), "none": slow / (1 + slow)})
    times = np.arange(1.0, 5.0)
    table = pd.DataFrame({"x": np.exp(-0.5 * times), "full": 1.0, "none": 0.0}, times)
    prior = {x: 1.0, z: 0.0} | {name: stats.loguniform(1e-4, 1e4) for name in (fast, slow, idle, k)}
    result = pf.smooth(model, prior, {"a": table, "b": table} if several else table, noise_std=0.05, t0=0)
    for text in (repr(result), repr(result.summary())):
        assert "say little of 'idle':" in text
        assert "bound 'fast' from below only" in text
        assert "bound 'slow' from above only" in text
        assert "'k'" not in text
    assert "The data" not in repr(result.forecast([5.0]).summary())


@pytest.mark.parametrize(
    ("reading", "noise"), [(0.0, 1.0), (0.5, 0.5), (2.5, 0.1), (2.0, 0.7), (3.0, 0.7), (-3.0, 0.01)]
)
def test_no_note_where_the_data_bound_both_sides(reading, noise):
    model = pf.Model({x: 0}, observe={"y": k})
    result = pf.smooth(model, {x: 0.0, k: pf.normal()}, pd.DataFrame({"y": [reading]}), noise_std=noise)
    assert not result.summary().attrs
