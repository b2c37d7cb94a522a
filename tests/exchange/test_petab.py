"""Small PEtab problems with closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pcefilt as pf
from pcefilt.cli import main

T = np.array([1.0, 2.0, 4.0])
DECAY = 2 * np.exp(-0.5 * T)
AMOUNT = {"InitialAmount": 2.0, "HasOnlySubstanceUnits": True}
MODELS = {
    "a reaction": ({}, DECAY),
    "an amount as a concentration": ({"species": [("A", {"InitialAmount": 6.0})], "sizes": {"cell": 3.0}}, DECAY),
    "a flow per volume": ({"sizes": {"cell": 4.0}, "reactions": [({"A": 1}, {}, "k * A")]}, 2 * np.exp(-T / 8)),
    "an amount": ({"species": [("A", AMOUNT)], "sizes": {"cell": 4.0}, "reactions": [({"A": 1}, {}, "k * A")]}, DECAY),
    "a stoichiometry": ({"reactions": [({"A": 2}, {}, "k * A^2")]}, 1 / (0.5 + T)),
    "a boundary": ({"species": [("A", {"InitialConcentration": 2.0, "BoundaryCondition": True})]}, 2 + 0 * T),
    "a function": (
        {"functions": {"law": "lambda(a, b, a * b)"}, "reactions": [({"A": 1}, {}, "law(k, A)")]},
        DECAY,
    ),
    "an initial assignment": ({"rules": [("InitialAssignment", "A", "8 * k")]}, 2 * DECAY),
    "an assignment rule": ({"reactions": [], "rules": [("AssignmentRule", "A", "k * time^2")]}, T**2 / 2),
    "a rate rule": ({"reactions": [], "rules": [("RateRule", "A", "k")]}, 2 + T / 2),
    "a growing cell": ({"reactions": [], "rules": [("RateRule", "cell", "k * cell")]}, DECAY),
    "a timed event": ({"events": [("time >= 3", {"A": "A + 1"})]}, DECAY + (T > 3) * np.exp(-0.5 * (T - 3))),
    "a conditional event": ({"events": [("A < 1", {"A": "2"})]}, 2 * np.exp(-0.5 * (T % (2 * np.log(2))))),
}


@pytest.mark.parametrize(("model", "expected"), MODELS.values(), ids=MODELS)
def test_sbml(problem_file, model, expected):
    np.testing.assert_allclose(pf.read_petab(problem_file(model)).simulate()["simulation"], expected, rtol=1e-6)


def test_conditions_preequilibration_and_rest(problem_file):
    """A rests at made / k. The table's order is kept, and so are replicates."""
    model = {"parameters": {"k": 0.5, "made": 0.0}, "reactions": [({"A": 1}, {}, "k * A"), ({}, {"A": 1}, "made")]}
    rows = {
        "preequilibrationConditionId": ["low", "", "", "low"],
        "simulationConditionId": ["high", "high", "low", "high"],
        "time": [2, np.inf, 2, 2],
    }
    path = problem_file(model, condition={"conditionId": ["low", "high"], "made": [1.5, 4]}, measurement=rows)
    expected = [8 - 5 / np.e, 8, 3 - 1 / np.e, 8 - 5 / np.e]
    np.testing.assert_allclose(pf.read_petab(path).simulate()["simulation"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("scale", "law", "density"),
    [
        ("lin", "normal", lambda z, y, s: stats.norm(y, s).logpdf(z)),
        ("lin", "laplace", lambda z, y, s: stats.laplace(y, s).logpdf(z)),
        ("log", "normal", lambda z, y, s: stats.lognorm(s, scale=y).logpdf(z)),
        ("log10", "normal", lambda z, y, s: stats.lognorm(s * np.log(10), scale=y).logpdf(z)),
    ],
)
def test_the_likelihood_with_parameters_by_row(problem_file, scale, law, density):
    observable = {"observableFormula": "observableParameter1_y * A", "noiseFormula": "noiseParameter1_y"}
    observable |= {"observableTransformation": scale, "noiseDistribution": law}
    z = [1.1, 0.9, 0.4]
    rows = {"measurement": z, "observableParameters": [1, "k", 3], "noiseParameters": [0.1, 0.2, "k"]}
    problem = pf.read_petab(problem_file(observable=observable, measurement=rows))
    expected = density(z, np.array([1, 0.7, 3]) * 2 * np.exp(-0.7 * T), np.array([0.1, 0.2, 0.7])).sum()
    assert problem.log_likelihood({"k": 0.7}) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "settings", "prior"),
    [
        ("", "", stats.loguniform(1e-3, 1e3)),
        ("parameterScaleNormal", "-0.4;0.05", stats.lognorm(0.05 * np.log(10), 0, 10**-0.4)),
    ],
)
def test_the_posterior_matches_a_grid(problem_file, kind, settings, prior):
    z, stated = np.array([1.3, 0.7, 0.3]), {"objectivePriorType": kind, "objectivePriorParameters": settings}
    result = pf.read_petab(problem_file(parameter=stated, measurement={"measurement": z})).smooth()
    k = np.linspace(0.1, 1.5, 4001)
    density = prior.pdf(k) * stats.norm(2 * np.exp(-np.outer(k, T)), 0.1).pdf(z).prod(axis=1)
    levels = [0.025, 0.5, 0.975]
    expected = np.interp(levels, np.cumsum(density) / density.sum(), k)
    np.testing.assert_allclose(result.final["k"].quantile(levels), expected, atol=0.05 * result.final["k"].std())
    assert result.log_likelihood == pytest.approx(np.log(np.trapezoid(density, k)), abs=0.02)
    assert result.check.verified


def test_the_best_fit_and_the_gradient_match_the_closed_form(problem_file):
    z = np.array([1.3, 0.7, 0.3])
    problem = pf.read_petab(problem_file(measurement={"measurement": z}))

    def slope(k):
        curve = 2 * np.exp(-k * T)
        return np.sum((z - curve) * -T * curve) / 0.1**2

    for k in (0.7, 1e-3):  # The second is the lower bound.
        assert problem.gradient({"k": k}) == pytest.approx({"k": slope(k)}, rel=1e-5)
    assert problem.optimize(starts=5).values == pytest.approx({"k": optimize.brentq(slope, 0.1, 1.5)}, rel=1e-6)


PYSB = {"format_version": "2.0.0", "problems": [{"model_files": {"m": {"language": "pysb", "location": "m.py"}}}]}


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"model": {"rules": [("AlgebraicRule", "", "A - k^2")]}}, "algebraic rule"),
        ({"model": {"reactions": [({"A": 1}, {}, "k * delay(A, 1)")]}}, "a delay"),
        ({"model": {"change": lambda model: model.getReaction(0).setFast(True)}}, "fast reaction"),
        ({"config": PYSB}, "PySB"),
        ({"config": {"format_version": 3}}, "version 3"),
        ({"observable": {"noiseDistribution": "cauchy"}}, "cauchy"),
        ({"observable": {"observableFormula": "B"}}, "needs B"),
        ({"measurement": {"simulationConditionId": "d"}}, "condition 'd'"),
        ({"config": {"parameter_file": "other.tsv"}}, "no file"),
    ],
)
def test_what_cannot_be_translated_is_refused_by_name(problem_file, changes, name):
    with pytest.raises(pf.PcefiltError, match=name):
        pf.read_petab(problem_file(**changes))


@pytest.mark.parametrize(
    "column", ["observable:observableFormula", "observable:noiseFormula", "condition:A", "parameter:nominalValue"]
)
def test_a_formula_is_never_executed(problem_file, tmp_path, column):
    table, name = column.split(":")
    trace = tmp_path / "trace"
    with pytest.raises(pf.PcefiltError):
        pf.read_petab(problem_file(**{table: {name: f"open('{trace}', 'w')"}}))
    assert not trace.exists()


@pytest.mark.parametrize("conditions", [["c", "c", "c"], ["c", "d", "d"]])
def test_the_command(problem_file, tmp_path, capsys, conditions):
    rows = {"measurement": [1.3, 0.7, 0.3], "simulationConditionId": conditions}
    path = problem_file(condition={"conditionId": ["c", "d"]}, measurement=rows)
    assert main(["run", str(path), "-o", str(tmp_path / "fit")]) == 0
    summary = pd.read_csv(tmp_path / "fit" / "summary.csv", index_col=0)
    assert summary.loc["k", "mean"] == pytest.approx(pf.read_petab(path).smooth().summary().loc["k", "mean"], rel=1e-9)
    assert pf.load(tmp_path / "fit" / "result.pcefilt").check.verified
    assert main(["run", str(path), "more.csv"]) == 2
    assert "Leave out DATA" in capsys.readouterr().err


def as_version_2(path, **tables):
    """Write the problem at `path` again with these tables, and read it."""
    defaults = {
        "observable": {"observableId": ["y"], "observableFormula": "A", "noiseFormula": 0.5},
        "measurement": {"observableId": "y", "experimentId": "e", "time": T, "measurement": 5.0},
        "parameter": {"parameterId": ["k"], "lowerBound": 0, "upperBound": 9, "nominalValue": 0.5, "estimate": "true"},
    }
    names = defaults | tables
    for name in names:
        columns = defaults.get(name, {}) | tables.get(name, {})
        pd.DataFrame(columns).to_csv(path.with_name(f"{name}.tsv"), sep="\t", index=False)
    files = "".join(f"{name}_files: [{name}.tsv]\n" for name in names)
    path.write_text(f"format_version: 2.0.0\nmodel_files: {{m: {{language: sbml, location: model.xml}}}}\n{files}")
    return pf.read_petab(path)


def test_version_2_with_periods_and_placeholders(problem_file):
    """A rests at 3, is fed for two units of time, and then decays."""
    model = {"parameters": {"k": 0.5, "made": 0.0}, "reactions": [({"A": 1}, {}, "k * A"), ({}, {"A": 1}, "made")]}
    problem = as_version_2(
        problem_file(model),
        condition={"conditionId": ["low", "high", "off"], "targetId": "made", "targetValue": [1.5, 4, 0]},
        experiment={"experimentId": "e", "time": [-np.inf, 0, 2], "conditionId": ["low", "high", "off"]},
        observable={"observableFormula": "gain * A", "observablePlaceholders": "gain"},
        measurement={"observableParameters": [1, 2, 1]},
    )
    expected = [8 - 5 / np.sqrt(np.e), 2 * (8 - 5 / np.e), (8 - 5 / np.e) / np.e]
    np.testing.assert_allclose(problem.simulate()["simulation"], expected, rtol=1e-6)
    assert problem.log_likelihood() == pytest.approx(stats.norm.logpdf(5, expected, 0.5).sum(), rel=1e-6)


def test_version_2_ignores_the_scales_of_version_1(problem_file):
    problem = as_version_2(
        problem_file(),
        parameter={"lowerBound": 1, "parameterScale": "log10"},
        observable={"observableTransformation": "log10"},
        measurement={"experimentId": ""},
    )
    assert problem.prior["k"].quantile([0.25, 0.5]) == pytest.approx([3, 5], rel=1e-3)
    assert problem.model.sensors["y"].scale == "linear"


def test_the_initial_assignments_of_a_preequilibration_hold_at_time_0(problem_file):
    problem = as_version_2(
        problem_file({"reactions": [], "rules": [("InitialAssignment", "A", "time"), ("RateRule", "A", "0")]}),
        experiment={"experimentId": "e", "time": [-np.inf, 1], "conditionId": ""},
    )
    assert problem.simulate()["simulation"].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("before", "rules"), [({"L": [5, ""]}, []), ({"p": [5, 2]}, [("InitialAssignment", "L", "p")])]
)
def test_a_constant_species_keeps_its_value_from_the_preequilibration(problem_file, before, rules):
    model = {
        "species": [("A", {"InitialConcentration": 2.0}), ("L", {"InitialConcentration": 1.0})],
        "parameters": {"k": 0.5, "p": 1.0},
        "reactions": [({}, {"A": 1}, "L - A")],
        "rules": rules,
    }
    path = problem_file(
        model,
        condition={"conditionId": ["before", "c"], **before},
        measurement={"preequilibrationConditionId": "before"},
    )
    np.testing.assert_allclose(pf.read_petab(path).simulate()["simulation"], 5, rtol=1e-6)


def test_a_number_other_than_0_is_true_in_an_observable(problem_file):
    path = problem_file(
        {"parameters": {"k": 0.5, "flag": 0.0}},
        condition={"conditionId": ["c", "d", "e"], "flag": [0, 1, -0.5]},
        observable={"observableFormula": "piecewise(3, flag, 2) + piecewise(10, !flag && k, 0)"},
        measurement={"simulationConditionId": ["c", "d", "e"]},
    )
    assert pf.read_petab(path).simulate()["simulation"].tolist() == [12, 3, 3]


def test_a_preequilibration_waits_for_a_delayed_event(problem_file):
    model = {
        "parameters": {"k": 0.5, "n": 0.0},
        "events": [("A < 1", {"n": "n + 1"}, {"delay": "5000"})],
    }
    path = problem_file(model, observable={"observableFormula": "n"}, measurement={"preequilibrationConditionId": "c"})
    assert pf.read_petab(path).simulate()["simulation"].tolist() == [1, 1, 1]


def test_a_change_of_the_problem_counts_after_a_first_call(problem_file):
    problem = pf.read_petab(problem_file())

    def expected(rate=0.5, start=2.0, readings=1.0, noise=0.1):
        return stats.norm.logpdf(readings, start * np.exp(-rate * np.array([1, 2, 4])), noise).sum()

    assert problem.log_likelihood() == pytest.approx(expected())
    assert problem.log_likelihood({"k": 0.3}) == pytest.approx(expected(rate=0.3))
    problem.prior["A"] = 3.0
    assert problem.log_likelihood() == pytest.approx(expected(start=3.0))
    problem.data["y"] *= 1.2
    assert problem.log_likelihood() == pytest.approx(expected(start=3.0, readings=1.2))
    problem.noise_std["y"] = 0.2
    changed = expected(start=3.0, readings=1.2, noise=0.2)
    assert problem.log_likelihood() == pytest.approx(changed)
    assert pickle.loads(pickle.dumps(problem)).log_likelihood() == pytest.approx(changed)
