"""A constraint that is stated as a sensor without noise."""

import numpy as np
import pytest
import sympy as sp

import pcefilt as pf

x, y, k = sp.symbols("x y k")
w, i, j, m = QUATERNION = sp.symbols("w i j m")
CIRCLE = pf.Model({x: -k * y, y: k * x}, observe={"x": x, "norm": x**2 + y**2})
TURNING = pf.Model(
    {w: -k * i / 2 - 0.2 * j, i: k * w / 2 - 0.2 * m, j: k * m / 2 + 0.2 * w, m: -k * j / 2 + 0.2 * i},
    observe={"x": w, "y": j, "norm": sum(each**2 for each in QUATERNION)},
)


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
@pytest.mark.parametrize("level", [0.0, 1e-5])
@pytest.mark.parametrize("model", [CIRCLE, TURNING], ids=["circle", "quaternion"])
@pytest.mark.slow
def test_the_errors_are_as_large_as_stated(model, level):
    centre, scores, doubted = np.eye(len(model.states))[0], [], 0
    prior = {model.states: pf.normal(centre, 0.3), k: pf.normal(1, 0.1)}
    noise = dict.fromkeys(model.sensors, 0.1)
    for rng in map(np.random.default_rng, range(30)):
        start = rng.normal(centre, 0.3)
        truth = dict(zip(model.states, start / np.linalg.norm(start), strict=True)) | {k: rng.normal(1, 0.1)}
        data = model.simulate(truth, 0.1 * np.arange(40), noise_std=noise, rng=rng).assign(norm=1.0)
        result = pf.assimilate(model, prior, data, noise_std=noise | {"norm": level})
        scores.append((result.final[k].mean() - truth[k]) / result.final[k].std())
        doubted += bool(result.doubts)
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.4  # 30 standard normals leave this 0.5% of the time
    assert doubted <= 1


@pytest.mark.parametrize("overstated", ["x", "norm"])
def test_a_noise_that_is_far_too_large_is_still_a_doubt(overstated):
    noise, prior = {"x": 0.02, "norm": 0.02}, {(x, y): pf.normal([1, 0], 0.3), k: pf.normal(1, 0.1)}
    data = CIRCLE.simulate({x: 1.0, y: 0.1, k: 1.0}, 0.1 * np.arange(60), noise_std=noise, rng=0)
    with pytest.warns(pf.AccuracyWarning, match=f"The data of '{overstated}' lie .* closer"):
        pf.assimilate(CIRCLE, prior, data, noise_std=noise | {overstated: 0.2})


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
@pytest.mark.slow
def test_so_they_are_for_a_precise_sensor_whose_value_changes():
    model = pf.Model({x: -k * y - 0.1 * x, y: k * x - 0.1 * y}, observe={"x": x, "norm": x**2 + y**2})
    prior, noise, scores = {(x, y): pf.normal([1, 0], 0.3), k: pf.normal(1, 0.1)}, {"x": 0.1, "norm": 1e-5}, []
    for seed in range(30):
        data, truth = model.simulate(prior, 0.1 * np.arange(40), noise_std=noise, rng=seed, return_truth=True)
        rate = pf.assimilate(model, prior, data, noise_std=noise).final[k]
        scores.append((rate.mean() - truth["k"].iloc[-1]) / rate.std())
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.4
