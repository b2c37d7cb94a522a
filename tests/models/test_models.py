import importlib
import pkgutil

import numpy as np
import pytest

import pcefilt as pf
import pcefilt.models

NAMES = [module.name for module in pkgutil.iter_modules(pcefilt.models.__path__)]
SPACING = {
    "oral_doses": 2.0,
    "outbreak": 7.0,
    "pendulum": 0.02,
    "lorenz96": 0.05,
    "cascaded_tanks": 4.0,
    "robertson": 5.0,
}


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"oral_population"}))  # The command line's tests fit that one.
@pytest.mark.slow
def test_each_model_tracks_its_own_simulation(name):
    module = importlib.import_module(f"pcefilt.models.{name}")
    model, prior = module.build(6) if name == "lorenz96" else (module.model, module.prior)
    times, inputs = SPACING.get(name, 0.25) * np.arange(1, 21), dict.fromkeys(model.inputs, 2.5)
    options = {"noise_std": module.noise_std, "t0": 0}
    data, truth = model.simulate(prior, times, inputs=inputs, rng=0, return_truth=True, **options)
    if data.index.nlevels > 1:
        result, truth = (
            pf.smooth(model, prior, data, **options).experiments[data.index[0][0]],
            truth.loc[data.index[0][0]],
        )
    else:
        result = pf.assimilate(model, prior, data, **options)
    assert (abs(result.mean - truth).iloc[-1].dropna() <= 4 * result.std.iloc[-1][truth.columns]).all()
