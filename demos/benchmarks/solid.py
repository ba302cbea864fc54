"""A clamped steel block in SI units, and the peer that structural engineers would pick for it."""

import numpy as np
import scipy.sparse as sps
import skfem
from pymor.models.iosys import SecondOrderModel
from scipy.sparse.linalg import LinearOperator, SuperLU, eigsh, splu
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

BAND = (100, 40_000)


def solid(bricks: tuple[int, int, int], dashpots: bool = False) -> SecondOrderModel:
    """1 x 0.3 x 0.1 m in trilinear bricks, with the damping 20 M + 2e-7 K, driven and measured at a free corner.

    The three `dashpots` of 2e4 Ns/m act on the other free corners, one in each direction.
    """
    mesh = skfem.MeshHex.init_tensor(*(np.linspace(0, side, count + 1)
                                       for side, count in zip((1, 0.3, 0.1), bricks, strict=True)))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=3)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    K, M = (sps.csc_matrix(form.assemble(basis)[free][:, free]) for form in (
        linear_elasticity(*lame_parameters(210e9, 0.3)), skfem.BilinearForm(lambda u, v, _: 7850 * dot(u, v))))

    def corner(y: float, z: float, direction: int) -> np.ndarray:
        node = np.linalg.norm(mesh.p.T - [1, y, z], axis=1).argmin()
        return 1.0 * (free == basis.nodal_dofs[direction, node])

    damping, load = 20 * M + 2e-7 * K, corner(0.3, 0.1, 2)
    if dashpots:
        damping = damping + sps.diags(2e4 * (corner(0, 0, 2) + corner(0.3, 0, 1) + corner(0, 0.1, 0)))
    return SecondOrderModel.from_matrices(M, sps.csc_matrix(damping), K, load[:, None], load[None])


def modal_truncation(fom: SecondOrderModel, count: int, modes: int = 30) -> list[SecondOrderModel]:
    """Of the lowest undamped `modes`, the first `count`, and the `count` with the most energy in the response."""
    M, E, K, B, C = (operator.matrix for operator in (fom.M, fom.E, fom.K, fom.B, fom.Cp))
    squares, V = _modes(M, K, _factorize(K), modes)
    energy = (np.linalg.norm(C @ V, axis=0) * np.linalg.norm(B.T @ V, axis=0)) ** 2 / (squares * (V * (E @ V)).sum(0))
    return [_project(fom, V[:, np.argsort(key)[:count]]) for key in (squares, -energy)]


def reference(fom: SecondOrderModel) -> SecondOrderModel:
    """A stand-in for the full model: 60 modes, and eight static corrections for the load and for each dashpot."""
    M, E, K, B = (operator.matrix for operator in (fom.M, fom.E, fom.K, fom.B))
    lu, dashpots = _factorize(K), np.flatnonzero((E - 20 * M - 2e-7 * K).diagonal() > 1e3)
    V = np.linalg.qr(_modes(M, K, lu, 60)[1])[0]
    loads = np.hstack([B, np.arange(fom.order)[:, None] == dashpots])
    for _ in range(8):
        V = np.linalg.qr(np.hstack([V, lu.solve(loads)]))[0]
        loads = M @ V[:, -loads.shape[1]:]
    return _project(fom, V)


def _factorize(K: sps.csc_matrix) -> SuperLU:
    return splu(K, permc_spec='MMD_AT_PLUS_A', diag_pivot_thresh=0, panel_size=4, relax=4,
                options={'SymmetricMode': True})


def _modes(M: sps.csc_matrix, K: sps.csc_matrix, lu: SuperLU, count: int) -> tuple[np.ndarray, np.ndarray]:
    return eigsh(K, count, M, sigma=0, OPinv=LinearOperator(K.shape, lu.solve, dtype=float), v0=np.ones(K.shape[0]))


def _project(fom: SecondOrderModel, V: np.ndarray) -> SecondOrderModel:
    return SecondOrderModel.from_matrices(*(V.T @ (operator.matrix @ V) for operator in (fom.M, fom.E, fom.K)),
                                          V.T @ fom.B.matrix, fom.Cp.matrix @ V)
