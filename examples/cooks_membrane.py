"""The shear modulus of Cook's membrane from four displacements, first elastic and then elasto-plastic.

The linear, iterated and quadratic updates are those of Matthies et al. (2016), and are checked against Bayes' rule.
Lengths are in mm and stresses in GPa. The unknown is the logarithm of each element's shear modulus.
"""

import numpy as np
import pandas as pd
import skfem
from common import BayesRule, compare, measure, run, squared_exponential
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde
from solid import ELEMENT, Material, Solid

import pcefilt as pf

MATERIALS = {"elastic": Material(164.0), "plastic": Material(164.0, yield_stress=0.45, hardening=20.0)}
SHEAR_MODULUS = 80.0
FORCE = 3.0  # kN for each mm of thickness
NOISE_STD = 0.003  # about 1% of the tip's displacement
MAGNIFICATION = 20

# Places along and across the membrane, from 0 to 1, and the direction that is measured there.
SENSORS = [((1.0, 0.5), 1), ((1.0, 1.0), 0), ((0.5, 0.0), 1), ((0.5, 1.0), 0)]


def place(along: np.ndarray | float, across: np.ndarray | float) -> np.ndarray:
    """From the unit square to the trapezium (0, 0), (48, 44), (48, 60), (0, 44)."""
    return np.array([48 * along, 44 * along + across * (44 - 28 * along)])


class Membrane:
    """Clamped on the left and sheared on the right. Maps log shear moduli to the displacements at the sensors."""

    def __init__(self, cells: int, material: Material, force: float = FORCE) -> None:
        square = skfem.MeshQuad.init_tensor(*2 * [np.linspace(0, 1, cells + 1)])
        self.mesh = mesh = skfem.MeshQuad(place(*square.p), square.t)
        basis = skfem.Basis(mesh, ELEMENT, intorder=4)
        edge = basis.boundary(lambda x: np.isclose(x[0], 48))
        load = skfem.LinearForm(lambda v, _: force / 16 * v[1]).assemble(edge)
        self.solid = Solid(basis, material, basis.get_dofs(lambda x: np.isclose(x[0], 0)).all(), load)
        self.centres = mesh.p[:, mesh.t].mean(axis=1).T
        self.areas = basis.dx.sum(axis=1)
        self.sensors = [
            basis.nodal_dofs[direction, np.linalg.norm(mesh.p.T - place(*where), axis=1).argmin()]
            for where, direction in SENSORS
        ]

    def __call__(self, log_moduli: np.ndarray) -> np.ndarray:
        return self.solid.solve(np.exp(log_moduli))[0][self.sensors]


def updates(membrane: Membrane, prior: pf.RandomVariable, z: np.ndarray) -> dict[str, pf.RandomVariable]:
    predicted = pf.Quadrature().project(membrane, prior, degree=3)
    return {
        "prior": prior,
        "linear": pf.update(prior, predicted, z, noise_std=NOISE_STD, method=pf.LinearUpdate()),
        "quadratic": pf.update(prior, predicted, z, noise_std=NOISE_STD, method=pf.PolynomialUpdate(2)),
        "iterated": pf.invert(membrane, prior, z, noise_std=NOISE_STD, propagator=pf.Quadrature()),
    }


def example(quick: bool) -> tuple[pd.DataFrame, Figure]:
    figure = Figure(figsize=(11, 8), layout="constrained")
    tables = {}
    panels = figure.subplots(2, 2, width_ratios=[2, 3])
    for (left, right), (name, material) in zip(panels, MATERIALS.items(), strict=True):
        membrane = Membrane(2 if quick else 6, material)
        prior = pf.random_field(
            membrane.centres,
            squared_exponential(0.4, 30.0),
            mean=np.log(SHEAR_MODULUS),
            variance_kept=0.9 if quick else 0.98,
            weights=membrane.areas,
        )
        truth, z = measure(membrane, prior, NOISE_STD)
        fields = updates(membrane, prior, z)
        exact = BayesRule(membrane, prior, z, NOISE_STD, guess=fields["iterated"], nodes=64 if quick else 1024)
        tables[name] = compare(fields, exact, truth)

        element = int(np.linalg.norm(membrane.centres - place(0.45, 0.45), axis=1).argmin())
        plot_membrane(left, membrane, truth, element)
        plot_densities(right, fields, exact, truth, element)
        left.set_title(f"{name.capitalize()}: displacements × {MAGNIFICATION}")
    return pd.concat(tables, names=["material"]), figure


def plot_membrane(axes: Axes, membrane: Membrane, truth: np.ndarray, element: int) -> None:
    mesh = membrane.mesh
    displacement, plasticity = membrane.solid.solve(np.exp(truth))
    nodal_dofs = membrane.solid.basis.nodal_dofs
    moved = (mesh.p + MAGNIFICATION * displacement[nodal_dofs]).T
    cells = moved[mesh.t.T]
    yielded = plasticity.accumulated.any(axis=1)
    axes.fill(*place(np.array([0, 1, 1, 0]), np.array([0, 0, 1, 1])), color="0.9", label="unloaded")
    shown = axes.add_collection(PolyCollection(list(cells), array=np.exp(truth), cmap="YlGn", edgecolor="grey"))
    axes.figure.colorbar(shown, label="true shear modulus, GPa")
    if yielded.any():
        axes.plot(*cells[yielded].mean(axis=1).T, "r.", label="has yielded")
    axes.plot(*moved[np.isin(nodal_dofs, membrane.sensors).any(axis=0)].T, "k^", label="sensor")
    axes.plot(*cells[element].mean(axis=0), "ko", fillstyle="none", markersize=10, label="shown at right")
    axes.set(aspect="equal", xlabel="x, mm", ylabel="y, mm")
    axes.legend(loc="lower right", fontsize="small")


def plot_densities(
    axes: Axes, fields: dict[str, pf.RandomVariable], exact: BayesRule, truth: np.ndarray, element: int
) -> None:
    logs = exact.mean()[element] + np.linspace(-7, 7, 300) * exact.std()[element]
    moduli = np.exp(logs)
    density = gaussian_kde(exact.fields[:, element], weights=exact.weights)(logs)
    axes.fill_between(moduli, density / moduli, color="0.85", label="Bayes' rule, smoothed")
    for name, field in fields.items():
        axes.plot(moduli, field[element].pdf(logs) / moduli, label=name)
    axes.axvline(np.exp(truth[element]), color="black", linestyle=":", label="truth")
    axes.set(xlabel="shear modulus, GPa", ylabel="probability density", ylim=(0, None))
    axes.legend()


if __name__ == "__main__":
    run(example, __file__, __doc__)
