"""A fit that is passive by construction, for responses that are nearly lossless.

The passive models near a lightly damped one fill only a thin cone: each residue must be almost Hermitian. Cuts describe
such a cone badly, and steps within them are tiny. But every sum of modes

    W(s) = sum_k  G_k^T (sI - F_k)^-1 G_k,        F_k = [[-a_k, -w_k], [w_k, -b_k]],        a_k, b_k > 0,

is passive. Each mode has the same directions at the inputs and at the outputs, as with collocated actuators and
sensors, or in Foster's form of a circuit. Its two rates of loss are those of a resonator with one resistor in series
and one in parallel. A real mode has only the first state. So this family is fitted without any constraint. It does not
hold all passive models, and its best member is only a further start for :mod:`enforcement`.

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

    The unknowns of a mode are one row of a table: the logarithms of its two rates of loss beyond the damping floor, its
    frequency, and the two rows of its G. The vector x lists the `free` entries of this table.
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

        log_loss = np.log(np.maximum(-poles.real - self.floor, self.floor))
        self._table = np.column_stack([log_loss, log_loss, poles.imag, np.sqrt(2) * b.real, np.sqrt(2) * b.imag])
        self.free = np.ones(self._table.shape, dtype=bool)
        self.free[~self.is_complex, 1:3] = False
        self.free[~self.is_complex, 3 + conditions.inputs:] = False
        self._table[~self.is_complex, 3 + conditions.inputs:] = 0
        self.origin = self._table[self.free]

    def modes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates of loss in shape (modes, 2), the frequencies, and the matrices G in shape (modes, 2, ports)."""
        table = self._table.copy()
        table[self.free] = x
        losses = self.floor[:, None] + np.exp(table[:, :2])
        return losses, table[:, 2], table[:, 3:].reshape(len(table), 2, -1)

    def model(self, x: np.ndarray) -> Realization:
        """The model at `x`, with F + F^T < 0 and H = G^T."""
        blocks, rows = [], []
        for (a, b), w, G, is_complex in zip(*self.modes(x), self.is_complex, strict=True):
            size = 2 if is_complex else 1
            blocks.append(np.array([[-a, -w], [w, -b]])[:size, :size])
            rows.append(G[:size])
        G = np.vstack(rows)
        model = Realization(spla.block_diag(*blocks), G, G.T, np.zeros((G.shape[1], G.shape[1])))
        return model._replace(misfit=self.conditions.misfit(values_of(model, self.conditions.jets)))

    def _resolvents(self, losses: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The functions (sI - F_k)^-1, in shape (coefficients, modes, 2, 2)."""
        jets = self.conditions.jets
        s, one = jets.s[:, None], jets.one[:, None]
        s_plus_a = s + one * losses[:, 0]
        s_plus_b = s + one * losses[:, 1]
        determinant = jets.multiply(s_plus_a, s_plus_b) + one * w**2
        adjugate = np.stack([s_plus_b, -one * w, one * w, s_plus_a], axis=2)
        return jets.divide(adjugate, determinant[:, :, None]).reshape(len(jets), -1, 2, 2)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """The weighted errors, relative to the zero model's."""
        conditions = self.conditions
        losses, w, G = self.modes(x)
        products = np.einsum('kao,kbi->kabio', G, G)
        transposed_values = np.tensordot(self._resolvents(losses, w), products, 3)
        return (conditions.measure(transposed_values) - conditions.target).ravel() / conditions.norm

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of the :meth:`residual`, one column for each entry of `x`.

        With the states X = (sI - F)^-1 G and the costates Y = (sI - F)^-T G, a mode changes by
        Y^T dF X + dG^T X + Y^T dG.
        """
        conditions = self.conditions
        jets = conditions.jets
        ports = conditions.inputs
        losses, w, G = self.modes(x)
        resolvents = self._resolvents(losses, w)
        X = np.einsum('ckab,kbi->cika', resolvents, G)[:, :, None]  # (coefficients, inputs, 1, modes, states)
        Y = np.einsum('ckba,kbo->coka', resolvents, G)[:, None]  # (coefficients, 1, outputs, modes, states)

        by_losses = jets.multiply(Y, X) * (self.floor[:, None] - losses)
        by_frequency = jets.multiply(Y[..., 1:], X[..., :1]) - jets.multiply(Y[..., :1], X[..., 1:])
        by_G = np.zeros((*by_losses.shape, ports), dtype=complex)
        for port in range(ports):
            by_G[:, :, port, :, :, port] += X[:, :, 0]
            by_G[:, port, :, :, :, port] += Y[:, 0]
        by_G = by_G.reshape(*by_losses.shape[:-1], 2 * ports)

        derivatives = np.concatenate([by_losses, by_frequency, by_G], axis=4)[..., self.free]
        weighted = conditions.measure(derivatives.reshape(len(jets), ports, -1))
        return weighted.reshape(-1, len(x)) / conditions.norm

    def natural_steps(self, x: np.ndarray) -> np.ndarray:
        """For each entry of `x`, the change over which the residual stays roughly linear."""
        losses, w, G = self.modes(x)
        decay_rates = np.where(self.is_complex, losses.mean(axis=1), losses[:, 0])
        nearest, _ = self.conditions.distances(1j * np.abs(w) - decay_rates)
        table = np.ones(self.free.shape)
        table[:, 2] = nearest / 3
        table[:, 3:] = np.linalg.norm(G, axis=(1, 2))[:, None]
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
