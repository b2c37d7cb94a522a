"""The options of a sensor."""

import json
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.results.saved.description import build_model, describe_model

a = sp.Symbol("a")


@pytest.mark.parametrize("number", [int, np.int32, np.float32, sp.Integer, Fraction, np.array])
def test_every_number_is_stored_as_a_float(number):
    stored = [
        pf.Sensor(a, period=number(7)).period,
        pf.Sensor(a, total=number(7)).total,
        pf.Sensor(a, limits=(number(7), None)).limits[0],
        pf.StudentT(number(7)).freedom,
        pf.NegativeBinomial(number(7)).phi,
    ]
    assert [(type(value), value) for value in stored] == [(float, 7.0)] * len(stored)


def test_a_whole_period_is_assimilated():
    model = pf.Model({a: 0}, observe={"y": pf.Sensor(a, period=360)})
    result = pf.assimilate(model, {a: pf.normal(359, 2)}, pd.DataFrame({"y": [1]}), noise_std=2)
    assert result.final[a].mean() == pytest.approx(360)
    assert result.final[a].std() == pytest.approx(np.sqrt(2))


def test_a_total_over_one_unit_is_not_a_total_since_the_last_reading():
    assert pf.Sensor(a, total=1) != pf.Sensor(a, total=True)
    assert len({pf.Sensor(a, total=total) for total in (1, 1.0, True, np.True_, False)}) == 3
    assert [pf.Sensor(a, total=total).total_period for total in (1, True, False)] == [1.0, None, None]


@pytest.mark.parametrize("total", [0, -1, np.inf, np.nan, "7", None, np.timedelta64(7, "ns"), [7], a])
def test_a_bad_total_is_refused(total):
    with pytest.raises(pf.ModelError, match="total must be a positive number"):
        pf.Sensor(a, total=total)


@pytest.mark.parametrize(("total", "shown"), [(True, "(total)"), (1, "(total over 1)"), (7.5, "(total over 7.5)")])
def test_a_total_is_printed_and_saved(total, shown):
    model = pf.Model({a: -a}, observe={"y": pf.Sensor(a, total=total)})
    assert shown in str(model)
    description = json.loads(json.dumps(describe_model(model)))
    assert build_model(description, pf.Model, pf.BlackBox).sensors == model.sensors
