"""A conductivity field from nine temperatures, with scikit-fem as a black box.

A unit square is heated evenly and held at zero on its edge: −∇·(k ∇T) = 1. The unknown is log k on each element.
"""

import numpy as np
import pandas as pd
import skfem
from common import BayesRule, compare, measure, run, squared_exponential
from matplotlib.figure import Figure
from skfem.helpers import dot, grad
from skfem.models import unit_load

import pcefilt as pf

SENSORS = np.array([(x, y) for x in (0.2, 0.5, 0.8) for y in (0.2, 0.5, 0.8)]).T
NOISE_STD = 0.001  # about 2% of a temperature


@skfem.BilinearForm
def conduction(u: skfem.DiscreteField, v: skfem.DiscreteField, w: dict) -> np.ndarray:
    return w["conductivity"] * dot(grad(u), grad(v))


class Plate:
    """Maps the logarithm of each element's conductivity to the temperatures at the sensors."""

    def __init__(self, cells: int) -> None:
        self.edges = np.linspace(0, 1, cells + 1)
        mesh = skfem.MeshQuad.init_tensor(self.edges, self.edges)
        self.centres = mesh.p[:, mesh.t].mean(axis=1).T
        self.basis = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=2)
        self.heat = unit_load.assemble(self.basis)
        self.probes = self.basis.probes(SENSORS)
        self.interior = self.basis.complement_dofs(self.basis.get_dofs())

    def __call__(self, log_conductivity: np.ndarray) -> np.ndarray:
        matrix = conduction.assemble(self.basis, conductivity=np.exp(log_conductivity)[:, None])
        return self.probes @ skfem.solve(*skfem.condense(matrix, self.heat, I=self.interior))


def example(quick: bool) -> tuple[pd.DataFrame, Figure]:
    plate = Plate(10 if quick else 20)
    prior = pf.random_field(plate.centres, squared_exponential(0.5, 0.4), variance_kept=0.85 if quick else 0.98)
    truth, temperatures = measure(plate, prior, NOISE_STD)

    posterior, report = pf.invert(
        plate, prior, temperatures, noise_std=NOISE_STD, propagator=pf.Quadrature(), full_output=True
    )
    print(f"{len(prior.germs)} germs, {report.iterations} iterations, {report.model_runs} runs of the model")

    predicted = pf.Quadrature().project(plate, prior, max_runs=1000)
    linear = pf.update(prior, predicted, temperatures, noise_std=NOISE_STD, method=pf.SquareRootUpdate())
    exact = BayesRule(plate, prior, temperatures, NOISE_STD, guess=posterior, nodes=256 if quick else 4096)
    table = compare({"prior": prior, "linear": linear, "iterated": posterior}, exact, truth)
    return table, plot(plate, truth, posterior)


def plot(plate: Plate, truth: np.ndarray, posterior: pf.RandomVariable) -> Figure:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    limit = np.abs(truth).max()
    signed = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    panels = {
        "True log k": (truth, signed),
        "Posterior mean": (posterior.mean(), signed),
        "Posterior std (the prior's is 0.5)": (posterior.std(), {"cmap": "YlGn", "vmin": 0.0}),
    }
    for axes, (title, (values, style)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        image = np.histogram2d(*plate.centres.T, bins=plate.edges, weights=values)[0].T
        figure.colorbar(axes.pcolormesh(plate.edges, plate.edges, image, **style))
        axes.plot(*SENSORS, "k+")
        axes.set(title=title, aspect="equal", xlabel="x", ylabel="y")
    return figure


if __name__ == "__main__":
    run(example, __file__, __doc__)
