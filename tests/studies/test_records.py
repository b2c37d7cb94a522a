import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf

x = sp.Symbol("x")
MODEL, PRIOR = pf.Model({x: 0}), {x: pf.normal()}


def record(*values):
    return pd.DataFrame({"x": values}, index=np.arange(len(values), dtype=float))


def test_a_failure_or_a_doubt_costs_no_other_record():
    records = {"good": record(1, 2), "infinite": record(np.inf), "far": record(50, 50, 50)}
    with pytest.warns(pf.AccuracyWarning, match="1 of 3 records failed.*1 of 3 records have doubts") as caught:
        results = pf.assimilate_many(MODEL, PRIOR, records, noise_std=1.0)
    assert len(caught) == 1
    assert (list(results), list(results.warnings)) == (["good", "far"], ["far"])
    assert isinstance(results.failures["infinite"], pf.DataError)
    assert results.summary().loc[("good", "x"), "mean"] == pytest.approx(1.0)
    with pytest.raises(KeyError, match="failed"):
        results["infinite"]


def test_the_groups_of_one_table_are_smoothed_apart():
    table = pd.concat([record(1, 2).assign(site="a", plot=1), record(-3, 0).assign(site="b", plot=1)])
    results = pf.assimilate_many(MODEL, PRIOR, table.groupby(["site", "plot"]), noise_std=1.0, smooth=True)
    np.testing.assert_allclose([results[site, 1].mean["x"] for site in "ab"], [[1, 1], [-1, -1]])
    np.testing.assert_allclose(results.summary()["mean"], [1, -1])


@pytest.mark.parametrize(
    ("records", "message"), [(record(1), "groupby"), ([], "empty"), ([record(np.nan)], "no measurement")]
)
def test_bad_records_are_named(records, message):
    with pytest.raises(pf.DataError, match=message):
        pf.assimilate_many(MODEL, PRIOR, records, noise_std=1.0)
