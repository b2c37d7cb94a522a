import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.results.saved.description import build_model, describe_model

x, y, k, t, u = sp.symbols("x y k t u")
DECAY = pf.Model({x: -k * x})


@pytest.mark.parametrize(
    "name", ["lambda", "gamma", "E", "I", "S", "N", "x'", "θ", "a b", "M", "__import__('os').abort()"]
)
def test_any_name_serves_for_a_state_or_a_parameter(name):
    odd = sp.Symbol(name)
    as_state = pf.propagate(pf.Model({odd: -k * odd}), {name: 1, k: 2}, [0, 1]).final[odd]
    as_parameter = pf.propagate(pf.Model({x: -odd * x}), {x: 1, odd: 2}, [0, 1]).final[x]
    np.testing.assert_allclose([as_state.mean(), as_parameter.mean()], np.exp(-2), rtol=1e-8)


def test_functions_of_time_and_equation_lists_give_the_same_model():
    X, U = sp.Function("x")(t), sp.Function("u")(t)
    plain = describe_model(pf.Model({x: -k * x + u * t}, time=t, inputs=[u]))
    for equations in ({X: -k * X + U * t}, {X.diff(t): -k * X + U * t}, [sp.Eq(X.diff(t), -k * X + U * t)]):
        assert describe_model(pf.Model(equations, inputs=[U])) == plain


def test_symbols_with_the_same_name_are_the_same_quantity():
    assert pf.Model({x: -k * sp.Symbol("x", positive=True)}).parameters == ("k",)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pf.Model({}), "must map each state"),
        (lambda: pf.Model({x: "-k*x"}), "must be a SymPy expression"),
        (lambda: pf.Model({x: sp.besselj(0, x)}), "uses besselj"),
        (lambda: pf.Model({x: sp.Function("f")(x)}), r"uses f in f\(x\)"),
        (lambda: pf.Model({x: sp.I * x}), r"sympy.Symbol\('I'\)"),
        (lambda: pf.Model({x: x / 0}), "not a finite real number"),
        (lambda: pf.Model({x + y: x}), "cannot name a quantity"),
        (lambda: pf.Model({sp.Function("x")(t).diff(t, 2): 1}), "higher derivative"),
        (lambda: pf.Model({sp.Function("x")(t): sp.Function("x")(t - 1)}), "present time only"),
        (lambda: pf.Model({x: 1, "x": 2}), "repeat the name 'x'"),
        (lambda: pf.Model({x: u}, inputs=[x]), "repeat the name 'x'"),
        (lambda: pf.Model({x: 1}, diffusion={y: 1}), "unknown name 'y'"),
        (lambda: pf.Model({x: 1}, bounds={x: (1, 0)}), "increasing order"),
        (lambda: pf.Model({x: 1}, interpolation="cubic"), "'cubic'"),
        (lambda: pf.Sensor(x, scale="ln"), "'ln'"),
        (lambda: pf.propagate(DECAY, {x: 1}, [0]), "no entry for 'k'"),
        (lambda: pf.propagate(DECAY, {x: 1, k: 1, "kk": 1}, [0]), "'kk'. Did you mean 'k'"),
        (lambda: pf.propagate(DECAY, {x: (1, 0.1), k: 1}, [0]), r"pf.normal\(mean, std\)"),
        (lambda: pf.propagate(DECAY, {x: np.nan, k: 1}, [0]), "'x' is nan"),
        (lambda: pf.propagate(DECAY, {x: "one", k: 1}, [0]), "prior of 'x' cannot be used"),
        (lambda: pf.propagate(pf.Model({x: 1}, bounds={x: (0, 1)}), {x: 0}, [0]), "on its bound"),
        (lambda: pf.propagate({x: 1}, {x: 0}, [0]), "Wrap the equations"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(pf.ModelError, match=message):
        make()


def test_description_and_pickle_keep_the_whole_model():
    model = pf.Model.discrete(
        {
            x: sp.Piecewise((sp.pi * x / 3, (t < 2) & ~(x > y)), (sp.Max(x, 0.1) ** 1.5, True)),
            y: sp.Heaviside(u) * sp.E,
        },
        observe={"b": pf.Sensor(x, scale="log"), "a": pf.Sensor(sp.atan2(y, x), period=2 * sp.pi)},
        outputs={"z": x * y, "c": sp.Symbol("z") + t},
        dt=0.25,
        time=t,
        inputs=[u],
        interpolation="linear",
        diffusion={x: k * x},
        bounds={x: (0, None), k: (0, 1)},
    )
    for copy in (build_model(describe_model(model), pf.Model, pf.BlackBox), pickle.loads(pickle.dumps(model))):
        assert copy._has_same_attributes(model)
        assert list(copy.sensors) == ["b", "a"]


def test_latex():
    assert r"\frac{d}{d t} x &= - k x" in DECAY.latex()


def test_simulated_noise_has_the_stated_size():
    model = pf.Model({x: 0}, observe={"plain": x, "factor": pf.Sensor(x, scale="log"), "count": x})
    data = model.simulate(
        {x: 9.0}, np.arange(4000), noise_std={"plain": 0.5, "factor": 0.1, "count": sp.sqrt(x)}, rng=0
    )
    np.testing.assert_allclose(
        [data["plain"].std(), np.log(data["factor"]).std(), data["count"].std()], [0.5, 0.1, 3], rtol=0.05
    )


def test_simulated_process_noise_has_the_stationary_variance_and_repeats_with_its_seed():
    model = pf.Model({x: -x}, diffusion={x: 2.0})
    data, truth = model.simulate({x: 0}, np.arange(0, 12_000, 3), rng=1, return_truth=True)
    assert truth["x"].var() == pytest.approx(2.0, rel=0.07)
    pd.testing.assert_frame_equal(data.iloc[:10], model.simulate({x: 0}, np.arange(0, 30, 3), rng=1))


@pytest.mark.parametrize(("key", "name"), [(sp.E, "E"), (sp.I, "I"), (sp.gamma, "gamma"), (x + y, None), (3, None)])
def test_the_hint_about_sympys_own_names_is_given_only_for_them(key, name):
    with pytest.raises(pf.ModelError, match="cannot name a quantity") as caught:
        pf.Model({key: x})
    assert f"{name} = sympy.Symbol" in str(caught.value) if name else "SymPy's own" not in str(caught.value)


X, Y = sp.Function("x"), sp.Function("y")
RATE = sp.Eq(X(t).diff(t), -X(t))


def test_an_equation_without_a_derivative_defines_an_output():
    model = pf.Model([sp.Eq(X(t).diff(t), -Y(t)), sp.Eq(Y(t), 2 * X(t))])
    assert (model.states, list(model.outputs), model.parameters) == (("x",), ["y"], ())
    assert model.simulate({x: 1.0}, [0, 1]).loc[1].to_dict() == pytest.approx({"x": np.exp(-2), "y": 2 * np.exp(-2)})
    assert "y = 2*x" in repr(model)
    assert r"y &= 2 x" in model.latex()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pf.Model([RATE], observe={"r": X(t) / X(sp.Symbol("t0"))}), r"x\(t0\).*present time only"),
        (lambda: pf.Model([RATE], observe={"r": X(t) - X(t - 1)}), r"x\(t - 1\).*present time only"),
        (lambda: pf.Model([RATE], outputs={"r": X(t) / X(0)}), r"x\(0\).*present time only"),
        (lambda: pf.Model([RATE], events=[pf.Event({x: X(0)}, at=1)]), "present time only"),
        (lambda: pf.Model({x: -x}, observe={"r": x / X(k)}), "present time only"),
        (lambda: pf.Model([RATE, sp.Eq(Y(0), 1)]), "initial value goes into the prior"),
        (lambda: pf.Model([sp.Eq(X(t + 1), X(t))]), r"pf.Model.discrete"),
        (lambda: pf.Model.discrete([sp.Eq(X(t + 1), X(t))], dt=0.1), r"x\(t \+ 0.1\)"),
        (lambda: pf.Model.discrete([RATE]), "next value"),
        (lambda: pf.Model({X(t).diff(t): -X(t), Y(t): 2 * X(t)}), "rate of change or its present value"),
        (lambda: pf.Model([sp.Eq(x, -k * x)]), "defined by itself"),
        (lambda: pf.Model({x: y}, outputs={y: u, u: y + 1}), "defined by itself"),
        (lambda: pf.Model({x: 1}, outputs={x: k}), "repeat the name 'x'"),
        (lambda: pf.Model({x: 1}, outputs={u: k}, inputs=[u]), "repeat the name 'u'"),
        (lambda: pf.Model({x: 1}, outputs=[x]), "outputs must map"),
        (lambda: pf.Model({x: 1}, outputs={y: x}, events=[pf.Event({x: 0}, at=[y])]), "depends on 'x'"),
        (lambda: pf.Model({x: sp.Dummy("k") * x + sp.Dummy("k")}), "Dummy named 'k'"),
        (lambda: pf.Model({x: k * x}, observe={"y": sp.Dummy("k")}), "Dummy named 'k'"),
        (lambda: pf.Model({sp.Dummy("x"): -sp.Dummy("x")}), "Dummy named 'x'"),
        (lambda: pf.Model.discrete({x: x}, dt=0), "dt must be a positive"),
        (lambda: pf.BlackBox(print, states=["x"], dt=0.5), "not discrete"),
    ],
)
def test_what_has_no_single_meaning_is_refused(make, message):
    with pytest.raises(pf.ModelError, match=message):
        make()


def test_one_dummy_is_a_symbol_like_any_other():
    rate = sp.Dummy("k")
    assert pf.Model({x: -rate * x}, observe={"flux": rate * x}).parameters == ("k",)


@pytest.mark.parametrize(
    "value",
    [
        np.timedelta64(2, "h"),
        np.timedelta64(2, "ns"),
        np.datetime64("2024-03-01T00:00", "ns"),
        pd.Timedelta("2h"),
        pd.Timestamp("2024-03-01"),
        datetime.timedelta(hours=2),
        datetime.date(2024, 3, 1),
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    "make",
    [
        lambda value: pf.Event({x: 0}, at=value),
        lambda value: pf.Event({x: 0}, at=[1.0, value]),
        lambda value: pf.Event({x: 0}, at=np.array([value, value])),
        lambda value: pf.Event({x: 0}, at=pd.Series([value])),
        lambda value: pf.Model({x: value}),
        lambda value: pf.Model({x: 0}, bounds={x: (0, value)}),
        lambda value: pf.Model.discrete({x: x}, dt=value),
        lambda value: pf.RK4(value),
        lambda value: pf.normal(value, value),
        lambda value: pf.uniform(0, [1.0, value]),
        lambda value: pf.from_samples(np.array([value] * 9)),
        lambda value: pf.normal() + value,
    ],
)
def test_a_date_or_duration_is_never_read_as_a_bare_number(make, value):
    with pytest.raises(pf.ModelError, match="numbers in the model's unit"):
        make(value)
