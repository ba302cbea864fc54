"""A clamped steel block in SI units, and the peer that structural engineers would pick for it."""

import numpy as np
import scipy.sparse as sps
import skfem
from pymor.models.iosys import SecondOrderModel
from scipy.sparse.linalg import LinearOperator, SuperLU, eigsh, splu
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

BAND = (100, 40_000)

SIDES = (1, 0.3, 0.1)
"""In meters. The block is clamped at x = 0."""

YOUNGS_MODULUS = 210e9
POISSONS_RATIO = 0.3
DENSITY = 7850

# The Rayleigh damping is the sum of these multiples of M and K.
MASS_DAMPING = 20
STIFFNESS_DAMPING = 2e-7

DASHPOT = 2e4
"""In Ns/m."""


def solid(bricks: tuple[int, ...], dashpots: bool = False) -> SecondOrderModel:
    """The block with so many trilinear `bricks` along its three sides, driven and measured at a free corner.

    The three `dashpots` act on the other free corners, one in each direction.
    """
    grid_lines = [np.linspace(0, side, count + 1) for side, count in zip(SIDES, bricks, strict=True)]
    mesh = skfem.MeshHex.init_tensor(*grid_lines)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=3)
    clamped = basis.get_dofs(lambda x: x[0] == 0)
    free = basis.complement_dofs(clamped)

    def assembled(form: skfem.BilinearForm) -> sps.csc_matrix:
        return sps.csc_matrix(form.assemble(basis)[free][:, free])

    def corner(y: float, z: float, direction: int) -> np.ndarray:
        """The unit vector of one displacement of a corner of the free end."""
        node = np.linalg.norm(mesh.p.T - [SIDES[0], y, z], axis=1).argmin()
        return (free == basis.nodal_dofs[direction, node]).astype(float)

    K = assembled(linear_elasticity(*lame_parameters(YOUNGS_MODULUS, POISSONS_RATIO)))
    M = assembled(skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)))
    _, width, height = SIDES
    load = corner(width, height, direction=2)
    damping = MASS_DAMPING * M + STIFFNESS_DAMPING * K
    if dashpots:
        damped = corner(0, 0, direction=2) + corner(width, 0, direction=1) + corner(0, height, direction=0)
        damping = damping + sps.diags(DASHPOT * damped)
    return SecondOrderModel.from_matrices(M, sps.csc_matrix(damping), K, load[:, None], load[None])


def modal_truncation(fom: SecondOrderModel, count: int, modes: int = 30) -> list[SecondOrderModel]:
    """Two models with `count` of the lowest undamped `modes`: the first ones, and those with the most energy."""
    M, E, K, B, C = (operator.matrix for operator in (fom.M, fom.E, fom.K, fom.B, fom.Cp))
    squared_frequencies, V = _modes(M, K, _factorize(K), modes)
    residues = np.linalg.norm(C @ V, axis=0) * np.linalg.norm(B.T @ V, axis=0)
    dampings = (V * (E @ V)).sum(axis=0)
    energies = residues**2 / (squared_frequencies * dampings)  # Twice the squared H2 norm of each mode.
    lowest = np.argsort(squared_frequencies)[:count]
    strongest = np.argsort(-energies)[:count]
    return [_project(fom, V[:, lowest]), _project(fom, V[:, strongest])]


def reference(fom: SecondOrderModel) -> SecondOrderModel:
    """A stand-in for the full model: 60 modes, and eight static corrections for the load and for each dashpot."""
    M, E, K, B = (operator.matrix for operator in (fom.M, fom.E, fom.K, fom.B))
    lu = _factorize(K)
    _, modes = _modes(M, K, lu, 60)
    V, _ = np.linalg.qr(modes)

    extra_damping = (E - MASS_DAMPING * M - STIFFNESS_DAMPING * K).diagonal()
    dashpots = np.flatnonzero(extra_damping > DASHPOT / 20)
    unit_loads_at_dashpots = np.arange(fom.order)[:, None] == dashpots
    loads = np.hstack([B, unit_loads_at_dashpots])
    for _ in range(8):
        V, _ = np.linalg.qr(np.hstack([V, lu.solve(loads)]))
        newest = V[:, -loads.shape[1]:]
        loads = M @ newest
    return _project(fom, V)


def _factorize(K: sps.csc_matrix) -> SuperLU:
    """SuperLU with its settings for a positive definite matrix."""
    return splu(K, permc_spec='MMD_AT_PLUS_A', diag_pivot_thresh=0, panel_size=4, relax=4,
                options={'SymmetricMode': True})


def _modes(M: sps.csc_matrix, K: sps.csc_matrix, lu: SuperLU, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The squared frequencies and the shapes of the lowest `count` modes. `lu` is the factorization of K."""
    inverse_of_K = LinearOperator(K.shape, lu.solve, dtype=float)
    return eigsh(K, count, M, sigma=0, OPinv=inverse_of_K, v0=np.ones(K.shape[0]))


def _project(fom: SecondOrderModel, V: np.ndarray) -> SecondOrderModel:
    M, E, K = (V.T @ (operator.matrix @ V) for operator in (fom.M, fom.E, fom.K))
    return SecondOrderModel.from_matrices(M, E, K, V.T @ fom.B.matrix, fom.Cp.matrix @ V)
