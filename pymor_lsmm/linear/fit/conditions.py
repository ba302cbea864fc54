"""The weighted interpolation conditions, as a real linear least squares problem.

The index is J = ||weight @ split(values - those of the model)||_F^2. Of two conjugate points one is listed, and its
real and imaginary parts count twice.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sps
from scipy.spatial import KDTree

from pymor_lsmm.algebra.dense import triangular_factor
from pymor_lsmm.algebra.jets import Jets, join, split
from pymor_lsmm.algebra.rounding import CHAINED, EPS
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.process import cached_property

PENALTY = 1e4
"""The weight of exact conditions against all others while the poles are searched."""


@dataclass(frozen=True)
class Conditions:
    """Taylor coefficients of a transfer function, and the norm in which a model is to match them.

    Discrete time uses the variable z - 1. Poles are always handled in the half-plane, as images under the
    bilinear map, so that one notion of stability serves both kinds of time.

    Attributes
    ----------
    jets
        The points and derivative orders.
    values
        The coefficients, in shape (coefficients, outputs, inputs).
    weight
        The matrix that takes the split coefficients of a scalar function to weighted residuals.
    tangential
        `None` if all entries of the transfer function count alike. Otherwise one such matrix for each
        input; their products with the columns of the transfer function are summed.
    discrete
        Whether time is discrete.
    feedthrough
        Whether the model may add a constant.
    exact
        The number of leading rows of `weight` that must vanish.
    decay
        The least decay rate of a stable model.
    margin
        The same as a fraction of the spacing of the points around each pole.
    """

    jets: Jets
    values: np.ndarray
    weight: Matrix
    tangential: tuple[Matrix, ...] | None = None
    discrete: bool = False
    feedthrough: bool = False
    exact: int = 0
    decay: float = 0
    margin: float = 0

    @property
    def inputs(self) -> int:
        return self.values.shape[2]

    @cached_property
    def target(self) -> np.ndarray:
        """The right-hand sides, one column for each output."""
        return self.measure(self.values.transpose(0, 2, 1))

    @cached_property
    def norm(self) -> float:
        """The root of the index of the zero model, or 1 if that vanishes."""
        return float(np.linalg.norm(self.target[self.exact * self.inputs:])) or 1.0

    def weigh(self, f: np.ndarray) -> np.ndarray:
        """Weighted residuals of scalar functions, one to a column."""
        return self.weight @ split(f)

    def measure(self, f: np.ndarray) -> np.ndarray:
        """Weighted residuals of row functions given in shape (coefficients, inputs, functions)."""
        if self.tangential is None:
            return self.weigh(f).reshape(-1, f.shape[2])
        return np.sum([weight @ split(f[:, j]) for j, weight in enumerate(self.tangential)], axis=0)

    def measure_adjoint(self, rows: np.ndarray) -> np.ndarray:
        """The adjoint of :meth:`measure`."""
        if self.tangential is None:
            flat = self.weight.T @ rows.reshape(self.weight.shape[0], -1)
            return join(flat).reshape(len(self.jets), self.inputs, -1)
        return np.stack([join(weight.T @ rows) for weight in self.tangential], axis=1)

    def compress(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Shrink the problem, by an orthogonal map, for models whose entries are combinations of the columns of `f`.

        One QR decomposition serves all inputs and outputs, and the number of points drops out.

        Returns
        -------
        The residuals of each function at each input, in shape (functions, rows, inputs); the right-hand sides in
        shape (rows, outputs); and the norm of the part of them that no such model reaches.
        """
        if self.tangential is not None:
            return np.stack([(weight @ split(f)).T for weight in self.tangential], axis=2), self.target, 0.0
        count, (_, outputs, inputs) = f.shape[1], self.values.shape
        R = triangular_factor(np.hstack([self.weigh(f), self.target.reshape(-1, inputs * outputs)]))
        design = (R[:count, :count].T[:, :, None, None] * np.eye(inputs)).reshape(count, -1, inputs)
        return design, R[:count, count:].reshape(-1, outputs), float(np.linalg.norm(R[count:, count:]))

    @cached_property
    def point_weights(self) -> np.ndarray:
        """The weight of the value at each point."""
        squares = (self.weight[self.exact:] ** 2).sum(axis=0)
        return np.sqrt(squares[::2] + squares[1::2])[self.jets.heads]

    def with_exact(self, jets: Jets, values: np.ndarray) -> 'Conditions':
        """Add values, at points without derivatives, that must be met exactly."""
        nearest = np.abs(jets.points[:, None] - self.jets.points).argmin(axis=1)
        heavy = PENALTY * np.maximum(self.norm / (np.abs(self.values).max() or 1), self.point_weights[nearest])
        rows = jets.to_real @ sps.diags_array(np.repeat(heavy, 2))
        tangential = self.tangential and tuple(
            sps.block_diag([sps.kron(rows, unit[:, None]), weight], format='csr')
            for unit, weight in zip(np.eye(self.inputs), self.tangential, strict=True))
        both = Jets(np.r_[jets.points, self.jets.points], np.r_[jets.orders, self.jets.orders])
        return replace(self, jets=both, values=np.concatenate([values, self.values]), exact=rows.shape[0],
                       weight=sps.block_diag([rows, self.weight], format='csr'), tangential=tangential)

    def to_half_plane(self, points: np.ndarray) -> np.ndarray:
        """The bilinear image of points or poles in discrete time; the identity in continuous time."""
        return points / _nonzero(1 + points / 2) if self.discrete else points

    def from_half_plane(self, points: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`to_half_plane`."""
        return points / _nonzero(1 - points / 2) if self.discrete else points

    @cached_property
    def sites(self) -> np.ndarray:
        """The points in the half-plane."""
        return self.to_half_plane(self.jets.points)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest frequency that the data speak of."""
        scales = np.abs(self.sites)
        sizes, last = np.abs(self.values).max(axis=(1, 2)), self.jets.heads + self.jets.orders
        last = last[(self.jets.orders > 0) & (sizes[last] > 0)]
        scales = np.r_[scales, sizes[last - 1] / sizes[last]]
        scales = scales[(scales > 0) & (scales < (1 / CHAINED if self.discrete else np.inf))]
        return (scales.min(), scales.max()) if len(scales) else (1.0, 1.0)

    def distances(self, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each pole is from its nearest point, and how coarsely the points see it."""
        sites = self.sites
        if len(sites) <= 2:
            distance = np.abs(poles[:, None] - sites).min(axis=1)
            return distance, np.maximum(distance, self.span[0])
        if len(poles) * len(sites) > 10**6:
            nearest = KDTree(np.c_[sites.real, sites.imag]).query(np.c_[poles.real, poles.imag], 3)[0]
        else:
            nearest = np.partition(np.abs(poles[:, None] - sites), (0, 1, 2), axis=1)
        return nearest[:, 0], np.where(nearest[:, 1] > nearest[:, 0], nearest[:, 1], nearest[:, 2])


def _nonzero(values: np.ndarray) -> np.ndarray:
    return np.where(values == 0, EPS, values)
