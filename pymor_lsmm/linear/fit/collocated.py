"""A fit that is passive by construction, for responses that are nearly lossless.

The passive models near a lightly damped one fill only a thin cone: each residue must be almost Hermitian. Cuts describe
such a cone badly, and steps within them are tiny. But every sum

    W(s) = sum_k  b_k^* b_k^T / (s - p_k) + its conjugate,        Re p_k < 0,

is passive, where * is the complex conjugate. Each mode has the same direction at the inputs and at the outputs, as with
collocated actuators and sensors, or in Foster's form of a circuit. So this family is fitted without any constraint. It
does not hold all passive models, and its best member is only a further start for :mod:`limiting`.

The steps are those of Levenberg and Marquardt, by QR decompositions and with geodesic acceleration (Transtrum and
Sethna, 2012), which lets them follow the curved valleys that clustered poles make.
"""

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import triangular_factor
from pymor_lsmm.algebra.descent import Progress, dampings_to_try, descend, next_damping
from pymor_lsmm.algebra.rounding import RANK
from pymor_lsmm.linear.fit.cascade import Realization, values_of
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import damping_floor
from pymor_lsmm.linear.fit.newton import partial_fractions

WORK = 3e10
"""The number of steps is limited to this over the multiplications in one QR decomposition of the Jacobian."""


def fit_collocated(conditions: Conditions, start: Realization) -> tuple[Realization, int]:
    """The best sum of collocated modes found from the poles and residues of `start`, and the number of steps.

    Time must be continuous.
    """
    family = CollocatedModes(conditions, start)
    x = family.origin
    max_steps = int(min(WORK / (conditions.target.size * len(x) ** 2), 500))
    with np.errstate(all='ignore'):  # A step that overflows is rejected.
        cost = np.sum(family.residual(x) ** 2)
        first = Progress(x, cost, damping=cost)
        end = descend(family.step, first, max_steps=max_steps, tolerance=0.02, patience=10)
    return family.model(end.point), end.steps


class CollocatedModes:
    """The models of the family as a function of a real vector x.

    The unknowns of a mode are one row of a table: the logarithm of its decay rate beyond the damping floor, its
    frequency, and the real and the imaginary parts of b. The vector x lists the `free` entries of this table.
    """

    def __init__(self, conditions: Conditions, start: Realization) -> None:
        self.conditions = conditions
        poles, b, c = partial_fractions(start)
        self.is_complex = poles.imag != 0
        self.floor = damping_floor(conditions, poles, misfit=0)

        # Begin with the dominant eigenvector of the Hermitian part of each residue.
        residues = c[:, :, None] * b[:, None] / 2
        eigenvalues, vectors = np.linalg.eigh((residues + residues.conj().mT) / 2)
        sizes = np.maximum(eigenvalues[:, -1], 0.01 * np.abs(eigenvalues[:, 0]))
        directions = vectors[:, :, -1].conj()
        largest = np.take_along_axis(directions, np.abs(directions).argmax(axis=1)[:, None], axis=1)
        b = np.sqrt(sizes)[:, None] * directions * np.abs(largest) / largest

        excess_decay = np.maximum(-poles.real - self.floor, self.floor)
        table = np.column_stack([np.log(excess_decay), poles.imag, b.real, b.imag])
        self.free = np.ones(table.shape, dtype=bool)
        self.free[~self.is_complex, 1] = False
        self.free[~self.is_complex, 2 + conditions.inputs:] = False
        self.origin = table[self.free]

    def modes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The poles p, and the vectors b in shape (modes, ports)."""
        table = np.zeros(self.free.shape)
        table[self.free] = x
        real_parts, imaginary_parts = np.hsplit(table[:, 2:], 2)
        return -self.floor - np.exp(table[:, 0]) + 1j * table[:, 1], real_parts + 1j * imaginary_parts

    def model(self, x: np.ndarray) -> Realization:
        """The model at `x`, with F + F^T < 0 and H = G^T."""
        blocks, rows = [], []
        for pole, b, is_complex in zip(*self.modes(x), self.is_complex, strict=True):
            if is_complex:
                blocks.append([[pole.real, -pole.imag], [pole.imag, pole.real]])
                rows += [b.real, b.imag]
            else:
                blocks.append([[pole.real]])
                rows.append(b.real)
        G = np.sqrt(2) * np.array(rows)
        model = Realization(spla.block_diag(*blocks), G, G.T, np.zeros((G.shape[1], G.shape[1])))
        return model._replace(misfit=self.conditions.misfit(values_of(model, self.conditions.jets)))

    def residual(self, x: np.ndarray) -> np.ndarray:
        """The weighted errors, relative to the zero model's."""
        conditions = self.conditions
        poles, b = self.modes(x)
        residues = b.conj()[:, :, None] * b[:, None]
        values = (np.tensordot(conditions.jets.fractions(poles), residues, 1)
                  + np.tensordot(conditions.jets.fractions(poles.conj()), residues.conj(), 1))
        return (conditions.measure(values.mT) - conditions.target).ravel() / conditions.norm

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of the :meth:`residual`, one column for each entry of `x`."""
        conditions = self.conditions
        jets = conditions.jets
        poles, b = self.modes(x)
        residues = b.conj()[:, :, None] * b[:, None]

        # Each derivative is a matrix over (s - p)^2 or over (s - p), plus its conjugate.
        by_decay = residues * (poles.real + self.floor)[:, None, None]
        by_entries = np.eye(conditions.inputs)[:, :, None] * b[:, None, None]  # e_j b^T
        adjoints = by_entries.conj().mT
        matrices = np.concatenate([by_decay[:, None], 1j * residues[:, None],
                                   by_entries + adjoints, 1j * (adjoints - by_entries)], axis=1)[self.free]
        mode, column = np.nonzero(self.free)

        def half(poles: np.ndarray, matrices: np.ndarray) -> np.ndarray:
            fractions = jets.fractions(poles)[:, mode]
            functions = np.where(column < 2, jets.multiply(fractions, fractions), fractions)
            return functions[:, None, None] * matrices.T  # (coefficients, inputs, outputs, unknowns)

        derivatives = half(poles, matrices) + half(poles.conj(), matrices.conj())
        weighted = conditions.measure(derivatives.reshape(len(jets), conditions.inputs, -1))
        return weighted.reshape(-1, len(x)) / conditions.norm

    def natural_steps(self, x: np.ndarray) -> np.ndarray:
        """For each entry of `x`, the change over which the residual stays roughly linear."""
        poles, b = self.modes(x)
        nearest, _ = self.conditions.distances(poles)
        table = np.ones(self.free.shape)
        table[:, 1] = nearest / 3
        table[:, 2:] = np.linalg.norm(b, axis=1, keepdims=True)
        return table[self.free]

    def step(self, progress: Progress[np.ndarray]) -> Progress[np.ndarray] | None:
        """The stepper, whose cost is the squared misfit."""
        x = progress.point
        residual = self.residual(x)
        scales = self.natural_steps(x)
        jacobian = self.jacobian(x) * scales
        _, singular_values, Vt = spla.svd(triangular_factor(jacobian), full_matrices=False, lapack_driver='gesvd')

        def solve(right_side: np.ndarray, damping: float) -> np.ndarray:
            return -Vt.T @ (Vt @ (right_side @ jacobian) / (singular_values**2 + damping))

        for damping in dampings_to_try(progress.damping):
            velocity = solve(residual, damping)
            linear_change = jacobian @ velocity
            # The second derivative of the residual along the velocity, from a step of a tenth of it.
            curvature = 200 * (self.residual(x + velocity * scales / 10) - residual - linear_change / 10)
            moved = x + (velocity + solve(curvature, damping) / 2) * scales
            cost = np.sum(self.residual(moved) ** 2)
            if cost < progress.cost:
                predicted_gain = linear_change @ linear_change + 2 * damping * velocity @ velocity
                gain_ratio = (progress.cost - cost) / predicted_gain
                return progress.after_step(moved, cost, max(next_damping(damping, gain_ratio), RANK**2))
        return None
