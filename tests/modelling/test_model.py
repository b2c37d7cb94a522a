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
        (lambda: pf.Model({x: sp.sin(x)}).galerkin_system({x: pf.normal()}), "not a polynomial"),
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
        time=t,
        inputs=[u],
        interpolation="linear",
        diffusion={x: k * x},
        bounds={x: (0, None), k: (0, 1)},
    )
    for copy in (build_model(describe_model(model), pf.Model, pf.BlackBox), pickle.loads(pickle.dumps(model))):
        assert vars(copy) == vars(model)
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
