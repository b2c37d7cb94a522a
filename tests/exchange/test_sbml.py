"""Small SBML models, whose values follow by hand from the specification."""

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcefilt as pf

T = np.array([0.0, 1.0, 2.0])
DECAY = {
    "species": [("A", {"InitialAmount": 6.0}), ("B", {"InitialConcentration": 1.0, "HasOnlySubstanceUnits": True})],
    "sizes": {"cell": 3.0},
    "parameters": {"k": 0.5, "unused": np.inf},
    "reactions": [({"A": 1}, {"B": 2}, "cell * k * A")],
}


def test_amounts_concentrations_and_constants(sbml_file):
    sbml = pf.read_sbml(sbml_file(**DECAY))
    assert sbml.values == {"A": 2, "B": 3, "k": 0.5, "cell": 3}
    left = np.exp(-0.5 * T)
    found = sbml.simulate(T)
    assert list(found) == ["A", "B", "k", "unused", "cell"]
    assert_allclose(found.T, [2 * left, 15 - 12 * left, [0.5] * 3, [np.inf] * 3, [3] * 3], rtol=1e-7)
    found = sbml.simulate(T[1:], amounts=["A"], concentrations=["B"])
    assert_allclose(found[["A", "B"]].T, [6 * left[1:], 5 - 4 * left[1:]], rtol=1e-7)


def test_the_values_are_a_prior(sbml_file):
    rules = [("InitialAssignment", "k", "A / half"), ("InitialAssignment", "B", "2 * half")]
    sbml = pf.read_sbml(sbml_file(**DECAY | {"parameters": {"k": 9.0, "half": 4.0}, "rules": rules}))
    sbml.values |= {"A": 4.0, "half": 2.0}
    assert_allclose(sbml.simulate([1])[["A", "B", "k"]], [[4 * np.exp(-2), 28 - 24 * np.exp(-2), 2]], rtol=1e-7)
    forecast = pf.propagate(sbml.model, sbml.values | {"half": pf.uniform(1, 3)}, [0])
    assert forecast.final["B"].std() == pytest.approx(4 / np.sqrt(12), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"amounts": ["k"]}, "not a species"), ({"amounts": ["A"], "concentrations": ["A"]}, "in both")],
)
def test_a_wrong_choice_of_species_is_refused(sbml_file, options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.read_sbml(sbml_file(**DECAY)).simulate(T, **options)


def test_formulas(sbml_file):
    expected = {
        "piecewise(1, after(time, 1.5), 0)": [0, 0, 1],
        "three() * time": 3 * T,
        "piecewise(3, time - 1, 2)": [3, 2, 3],
        "(time > 0) + (0 < time < 2)": [0, 2, 1],
        "xor(time, time > 1, true)": [1, 0, 1],
        "quotient(-7, time + 2)": [-3, -2, -1],
        "rem(-7, time + 2)": [-1, -1, -3],
        "root(3, 8 * time^3) + log(2, 8)": 2 * T + 3,
        "rateOf(x) + rateOf(cell)": 2 * T,
        "piecewise(time, time < 1, 1) + piecewise(1 - time, time <= 1, time - 1)": [1, 1, 2],
        "x / time": [np.nan, 1, 2],
    }
    rules = [("AssignmentRule", f"p{place}", formula) for place, formula in enumerate(expected)]
    path = sbml_file(
        version=2,
        functions={"after": "lambda(t, t0, t > t0)", "three": "lambda(3)"},
        parameters={"x": 0.0, "y": 0.0} | {name: 0.0 for _, name, _ in rules},
        rules=[*rules, ("RateRule", "x", "2 * time"), ("RateRule", "y", "piecewise(1, after(time, 1.5), 0)")],
    )
    found = pf.read_sbml(path).simulate(T)
    assert_allclose(found["y"], [0, 0, 0.5], atol=1e-8)
    for place, (formula, values) in enumerate(expected.items()):
        assert_allclose(found[f"p{place}"], values, atol=1e-8, err_msg=formula)


def test_a_stiff_model_with_a_maximum_written_in_pieces(sbml_file):
    rules = [("RateRule", "x", "1e6 * (y - x)"), ("RateRule", "y", "piecewise(0.5 - x, x > 0.5, 0)")]
    found = pf.read_sbml(sbml_file(parameters={"x": 1.0, "y": 1.0}, rules=rules)).simulate([3])
    assert found["x"].item() == pytest.approx(0.5 + 0.5 * np.exp(-3), rel=1e-6)


def test_linear_algebraic_rules_are_solved(sbml_file):
    rules = [("RateRule", "x", "1"), ("AlgebraicRule", "", "a + b - x"), ("AlgebraicRule", "", "a - 3 * b")]
    found = pf.read_sbml(sbml_file(parameters=dict.fromkeys("xab", 0.0), rules=rules)).simulate(T)
    assert_allclose(found[["a", "b"]].T, [0.75 * T, 0.25 * T], atol=1e-12)


def test_level_2_with_a_rational_stoichiometry_and_a_local_parameter(tmp_path):
    math = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'.format
    (tmp_path / "model.xml").write_text(f"""<?xml version="1.0" encoding="UTF-8"?>
        <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
        <listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
        <listOfSpecies><species id="A" compartment="cell" initialAmount="0"/></listOfSpecies>
        <listOfParameters><parameter id="k" value="100"/></listOfParameters>
        <listOfReactions><reaction id="r"><listOfProducts><speciesReference species="A">
        <stoichiometryMath>{math('<cn type="rational">1<sep/>2</cn>')}</stoichiometryMath>
        </speciesReference></listOfProducts><kineticLaw>{math("<ci>k</ci>")}
        <listOfParameters><parameter id="k" value="3"/></listOfParameters>
        </kineticLaw></reaction></listOfReactions></model></sbml>""")
    sbml = pf.read_sbml(tmp_path / "model.xml")
    assert sbml.values["r.k"] == 3
    assert_allclose(sbml.simulate(T)["A"], 1.5 * T)


def with_events(sbml_file, events):
    """Return a model in which x is the time, unless an event changes it."""
    parameters = {"x": 0.0, "a": 1.0, "b": 2.0, "t1": 1.5, "t2": 1.5}
    return pf.read_sbml(sbml_file(parameters=parameters, rules=[("RateRule", "x", "1")], events=events))


LATE = {"trigger_values": False}
EVENTS = {
    "one cancels the other": ([("x >= 1", {"x": "-100", "a": "a + 1"}, {"persistent": False})] * 2, (2, 2)),
    "values from the trigger": ([("time >= t1", {"a": "b"}), ("time >= t2", {"b": "a"})], (2, 1)),
    "priorities": (
        [
            ("time >= t1", {"a": "b"}, LATE | {"priority": "1"}),
            ("x >= 0", {"b": "9"}),
            ("time >= t2", {"b": "a + 4"}, {"priority": "b"}),
        ],
        (5, 5),
    ),
    "a cascade goes before a lower priority": (
        [
            ("time >= 1", {"a": "3"}, {"priority": "3"}),
            ("time >= 1", {"b": "10 * b"}, LATE | {"priority": "1"}),
            ("a == 3", {"b": "b + 1"}, LATE | {"priority": "2"}),
        ],
        (3, 30),
    ),
    "delays": (
        [("x >= 0.1", {"a": "x"}, {"delay": "1.9"}), ("x > 1", {"b": "x"}, LATE | {"delay": "0.5"})],
        (0.1, 1.5),
    ),
    "cancelled during the delay": ([("0.5 < x < 1", {"a": "7"}, {"delay": "1", "persistent": False})], (1, 2)),
    "at the start": ([("time >= 0", {"a": "7"}, {"initial": False}), ("time >= 0", {"b": "7"})], (7, 2)),
    "at an exact time": ([("time == 1", {"a": "7"}), ("time == -1", {"b": "7"}, {"initial": False})], (7, 2)),
}


@pytest.mark.parametrize(("events", "expected"), EVENTS.values(), ids=EVENTS)
def test_events(sbml_file, events, expected):
    assert_allclose(with_events(sbml_file, events).simulate([2])[["a", "b"]], [expected], rtol=1e-9)


def test_independent_events_need_no_further_states(sbml_file):
    model = with_events(sbml_file, [("time >= 1", {"x": "x + 1"}), ("time >= 2", {"x": "x + 1"})]).model
    assert model.states == ("x",)
    assert [event.at for event in model.events] == [(1,), (2,)]


@pytest.mark.parametrize(
    ("events", "feature"),
    [
        ([("(time == 1) && (a > 0)", {"b": "1"})], "tests an equality"),
        ([("x > 0.5", {"x": "0"}), ("x > 0.2", {"a": "2"}, {"delay": "1"})], "triggered again during its delay"),
        ([("x > 1", {"a": value}, {"priority": "1"}) for value in "34"], "random order"),
    ],
)
def test_events_that_cannot_be_followed_are_refused(sbml_file, events, feature):
    with pytest.raises(pf.ModelError, match=feature):
        with_events(sbml_file, events).simulate([2])


def with_constraint(model):
    model.createConstraint().setMath(libsbml.parseL3Formula("A > 0"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rules": [("AlgebraicRule", "", "k^2 - A")]}, "algebraic rule that is nonlinear"),
        ({"rules": [("AssignmentRule", "k", "delay(A, 1)")]}, "uses a delay"),
        ({"rules": [("AssignmentRule", "k", "2 * k")]}, "k is defined by itself"),
        ({"rules": [("AssignmentRule", "k", "q")]}, "'q', which the model does not define"),
        ({"rules": [("RateRule", "q", "1")]}, "'q', which the model lacks"),
        ({"rules": [("RateRule", "k", "f(1)")], "functions": {"f": "lambda(x, f(x))"}}, "calls itself"),
        ({"change": with_constraint}, "a constraint"),
    ],
)
def test_what_cannot_be_translated_is_refused_by_name(sbml_file, changes, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.read_sbml(sbml_file(**DECAY | changes))


def test_what_is_no_sbml_file_is_refused(tmp_path):
    with pytest.raises(pf.DataError, match="no file"):
        pf.read_sbml(tmp_path / "model.xml")
    (tmp_path / "model.xml").write_text("time,x\n0,1\n")
    with pytest.raises(pf.ModelError, match="not valid SBML"):
        pf.read_sbml(tmp_path / "model.xml")
