"""A plane-strain solid under small strains, with J2 plasticity and linear isotropic hardening.

Strains and stresses are vectors (xx, yy, zz, √2·xy), whose dot product is that of the tensors.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import skfem

import pcefilt as pf

VOLUMETRIC = np.outer([1.0, 1, 1, 0], [1.0, 1, 1, 0])
DEVIATORIC = np.eye(4) - VOLUMETRIC / 3
ELEMENT = skfem.ElementVector(skfem.ElementQuad2())
LOAD_STEPS = 4
MOST_ITERATIONS = 30


@dataclass(frozen=True)
class Material:
    """All but the shear modulus, which varies in space. By default it never yields."""

    bulk_modulus: float
    yield_stress: float = np.inf
    hardening: float = 0.0

    def respond(self, shear: np.ndarray, strain: np.ndarray, past: "Plasticity") -> "Response":
        """The radial return from the elastic trial stress to the yield surface, at every point."""
        trial = 2 * shear[..., None] * (strain - past.strain) @ DEVIATORIC
        size = np.linalg.norm(trial, axis=-1) + 1e-300
        normal = trial / size[..., None]
        von_mises = np.sqrt(1.5) * size
        excess = np.maximum(von_mises - self.yield_stress - self.hardening * past.accumulated, 0.0)
        slip = excess / (3 * shear + self.hardening)
        returned = 3 * shear * slip / von_mises
        stress = self.bulk_modulus * strain @ VOLUMETRIC + (1 - returned)[..., None] * trial
        softening = (excess > 0) * 3 * shear / (3 * shear + self.hardening) - returned
        tangent = (
            self.bulk_modulus * VOLUMETRIC
            + (2 * shear * (1 - returned))[..., None, None] * DEVIATORIC
            - (2 * shear * softening)[..., None, None] * normal[..., None] * normal[..., None, :]
        )
        flow = np.sqrt(1.5) * slip[..., None] * normal
        return Response(stress, tangent, Plasticity(past.strain + flow, past.accumulated + slip))


@dataclass(frozen=True)
class Plasticity:
    strain: np.ndarray
    accumulated: np.ndarray


@dataclass(frozen=True)
class Response:
    stress: np.ndarray
    tangent: np.ndarray
    plasticity: Plasticity


class Solid:
    """A body on a scikit-fem `basis` of `ELEMENT`, held at the degrees of freedom `fixed` and under `load`."""

    def __init__(self, basis: skfem.Basis, material: Material, fixed: np.ndarray, load: np.ndarray) -> None:
        self.basis = basis
        self.material = material
        self.load = load
        self.free = basis.complement_dofs(fixed)
        self.dofs = basis.element_dofs.T
        (xx, xy), (yx, yy) = np.stack([function.grad for (function,) in basis.basis], axis=-1)
        self.strains = np.stack([xx, yy, 0 * xx, (xy + yx) / np.sqrt(2)], axis=-2)  # element, point, component, dof
        self.work = (self.strains * basis.dx[..., None, None]).reshape(len(self.dofs), -1, basis.Nbfun).mT
        self.entries = np.repeat(self.dofs, basis.Nbfun), np.tile(self.dofs, basis.Nbfun).ravel()

    def solve(self, shear_moduli: np.ndarray) -> tuple[np.ndarray, Plasticity]:
        """The displacements and the plastic state under the full load, for a shear modulus per element."""
        shear = np.broadcast_to(shear_moduli[:, None], self.basis.dx.shape)
        displacement = self.basis.zeros()
        plasticity = Plasticity(np.zeros((*shear.shape, 4)), np.zeros(shear.shape))
        steps = LOAD_STEPS if np.isfinite(self.material.yield_stress) else 1
        for step in range(1, steps + 1):
            plasticity = self._balance(displacement, shear, plasticity, self.load * step / steps)
        return displacement, plasticity

    def _balance(self, displacement: np.ndarray, shear: np.ndarray, past: Plasticity, load: np.ndarray) -> Plasticity:
        """Newton's method, which changes `displacement` in place."""
        for _ in range(MOST_ITERATIONS):
            strain = np.einsum("epcd,ed->epc", self.strains, displacement[self.dofs])
            response = self.material.respond(shear, strain, past)
            forces = self.work @ response.stress.reshape(len(self.dofs), -1, 1)
            residual = (load - np.bincount(self.dofs.ravel(), forces.ravel()))[self.free]
            if np.linalg.norm(residual) < 1e-8 * np.linalg.norm(load):
                return response.plasticity
            blocks = self.work @ (response.tangent @ self.strains).reshape(self.work.mT.shape)
            stiffness = scipy.sparse.csr_array((blocks.ravel(), self.entries))
            displacement[self.free] += skfem.solve(stiffness[self.free][:, self.free], residual)
        raise pf.DivergenceError(f"No equilibrium after {MOST_ITERATIONS} iterations. Use more load steps.")
