"""The least squares moment matching problem, in the paper's matrices and in the form that the fits use.

The paper's index is J = ||(C Pi - H P) T||^2, where C Pi holds the moments of the full model, H P those of the reduced
one, and T is a weight. :class:`Matching` holds the problem in these terms.

The moments are Taylor coefficients of the transfer function at the eigenvalues of S. So the same index is

    J = ||weight @ split(Taylor coefficients of the full model - those of the reduced model)||_F^2,

where `split` lists real and imaginary parts. :class:`Conditions` holds the problem in this form, which never needs S.
Only one point of each conjugate pair is listed, and its weight makes it count twice.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sps
from scipy.spatial import KDTree

from pymor_lsmm.algebra.dense import column_norms, triangular_factor
from pymor_lsmm.algebra.jets import Jets, join, real_coordinates, split
from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.rounding import RANK
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.linear.response.axis import CONTINUOUS, TimeDomain
from pymor_lsmm.process import cached_property

EXACT_WEIGHT = 1e4
"""While the poles are searched, a condition that must hold exactly weighs this many times as much as all others."""


@dataclass(frozen=True)
class Conditions:
    """Taylor coefficients of a transfer function, and the norm in which a model is to match them.

    In discrete time the variable is z - 1. Poles are always handled *in the half-plane*: in discrete time they are
    replaced by their images under the bilinear map, so that a negative real part means stability in both kinds of time.

    A *row function* is a transfer function with one output, such as one state of (sI - F)^-1 G. Several of them are
    stored as Taylor coefficients in the shape (coefficients, inputs, functions).

    Attributes
    ----------
    jets
        The points, and the number of derivatives at each.
    values
        The Taylor coefficients, in shape (coefficients, outputs, inputs).
    weight
        The matrix that takes the split coefficients of a scalar function to weighted residuals.
    tangential
        `None` if all entries of the transfer function count alike. Otherwise one matrix like `weight` for each input,
        and the residuals are the sum of their products with the columns of the transfer function.
    time
        The kind of time, which maps the points to the half-plane and back.
    feedthrough
        Whether the model may have a constant term D.
    exact
        The number of leading rows of `weight` whose residuals must vanish.
    decay
        The least decay rate of a stable model.
    margin
        The least decay rate of each pole, as a fraction of the spacing of the points around it.
    """

    jets: Jets
    values: np.ndarray
    weight: Matrix
    tangential: tuple[Matrix, ...] | None = None
    time: TimeDomain = CONTINUOUS
    feedthrough: bool = False
    exact: int = 0
    decay: float = 0
    margin: float = 0

    @property
    def outputs(self) -> int:
        return self.values.shape[1]

    @property
    def inputs(self) -> int:
        return self.values.shape[2]

    @property
    def fixed_at_infinity(self) -> bool:
        """Whether every model has the value zero at infinite frequency, so that only the full model's D acts there."""
        return not (self.feedthrough or self.time.discrete)

    @property
    def exact_rows(self) -> int:
        """The number of leading rows of :attr:`target` that must be matched exactly."""
        return self.exact * self.inputs

    @property
    def exact_points(self) -> int:
        """The number of leading points at which the values must be matched exactly."""
        rows_of_points = np.where(self.jets.points[:self.exact].imag != 0, 2, 1)
        return int(np.count_nonzero(np.cumsum(rows_of_points) <= self.exact))

    @cached_property
    def target(self) -> np.ndarray:
        """The right-hand sides of the least squares problem, one column for each output."""
        return self.measure(self.values.mT)

    @cached_property
    def norm(self) -> float:
        """sqrt(J) of the zero model without the exact conditions, or 1 if that is zero. Misfits are relative to it."""
        return float(np.linalg.norm(self.target[self.exact_rows:])) or 1.0

    def misfit(self, values: np.ndarray) -> float:
        """The misfit of a model with these Taylor coefficients, given in the shape of :attr:`values`."""
        return float(np.linalg.norm(self.measure(values.mT) - self.target)) / self.norm

    def weigh(self, functions: np.ndarray) -> np.ndarray:
        """The weighted real coefficients of scalar functions, one function to a column."""
        return self.weight @ split(functions)

    def measure(self, functions: np.ndarray) -> np.ndarray:
        """The weighted real coefficients of row functions, one function to a column, with the rows of the target."""
        if self.tangential is None:
            return self.weigh(functions).reshape(-1, functions.shape[2])
        return np.sum([weight @ split(functions[:, j]) for j, weight in enumerate(self.tangential)], axis=0)

    def measure_adjoint(self, residuals: np.ndarray) -> np.ndarray:
        """The adjoint of :meth:`measure`, which takes columns of residuals to row functions."""
        if self.tangential is None:
            coefficients = self.weight.T @ residuals.reshape(self.weight.shape[0], -1)
            return join(coefficients).reshape(len(self.jets), self.inputs, -1)
        return np.stack([join(weight.T @ residuals) for weight in self.tangential], axis=1)

    def with_constants(self, functions: np.ndarray, jets: Jets | None = None) -> np.ndarray:
        """Row `functions`, followed by the constant ones whose coefficients are D, if D is fitted.

        They are given at `jets`, or by default at the points of the conditions.
        """
        one = (self.jets if jets is None else jets).one
        count = self.inputs if self.feedthrough else 0
        return np.concatenate([functions, one[:, None, None] * np.eye(self.inputs, count)], axis=2)

    def compress(self, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Shrink the problem for models whose entries are combinations of the scalar `functions`, one to a column.

        An orthogonal map removes the number of points from the problem. One QR decomposition serves all inputs and
        outputs.

        Returns
        -------
        design
            The weighted coefficients of each function when it is placed at each input, in shape
            (functions, rows, inputs).
        target
            The right-hand sides, in shape (rows, outputs).
        unreachable
            The norm of the part of the original right-hand sides that no such model can match.
        """
        if self.tangential is not None:
            design = np.stack([(weight @ split(functions)).T for weight in self.tangential], axis=2)
            return design, self.target, 0.0
        count = functions.shape[1]
        entries = self.target.reshape(-1, self.inputs * self.outputs)
        R = triangular_factor(np.hstack([self.weigh(functions), entries]))
        design = R[:count, :count].T[:, :, None, None] * np.eye(self.inputs)
        target = R[:count, count:].reshape(-1, self.outputs)
        return design.reshape(count, -1, self.inputs), target, float(np.linalg.norm(R[count:, count:]))

    @cached_property
    def point_weights(self) -> np.ndarray:
        """The weight of the value at each point, apart from the exact conditions."""
        squares = (self.weight[self.exact:] ** 2).sum(axis=0)
        return np.sqrt(squares[::2] + squares[1::2])[self.jets.heads]

    def with_exact(self, jets: Jets, values: np.ndarray) -> 'Conditions':
        """These conditions, preceded by `values` that must be matched exactly, at points without derivatives."""
        nearest = np.abs(jets.points[:, None] - self.jets.points).argmin(axis=1)
        total_weight = self.norm / (np.abs(self.values).max() or 1)
        weights = EXACT_WEIGHT * np.maximum(total_weight, self.point_weights[nearest])
        rows = diagonal_weight(jets, weights)

        tangential = None
        if self.tangential is not None:
            tangential = tuple(sps.block_diag([sps.kron(rows, unit[:, None]), weight], format='csr')
                               for unit, weight in zip(np.eye(self.inputs), self.tangential, strict=True))
        all_jets = Jets(np.r_[jets.points, self.jets.points], np.r_[jets.orders, self.jets.orders])
        return replace(self, jets=all_jets, values=np.concatenate([values, self.values]), exact=rows.shape[0],
                       weight=sps.block_diag([rows, self.weight], format='csr'), tangential=tangential)

    def jets_on_axis(self, w: np.ndarray) -> Jets:
        """The points, without derivatives, whose images in the half-plane are i w."""
        return Jets(self.time.offsets(1j * w))

    @cached_property
    def sites(self) -> np.ndarray:
        """The points in the half-plane."""
        return self.time.images(self.jets.points)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest frequency about which the data hold information.

        These are the magnitudes of the points. At a point with derivatives, the ratio of the last two Taylor
        coefficients counts too, as it estimates the distance to the nearest pole.
        """
        sizes = np.abs(self.values).max(axis=(1, 2))
        last = self.jets.heads + self.jets.orders
        last = last[(self.jets.orders > 0) & (sizes[last] > 0)]
        frequencies = np.r_[np.abs(self.sites), sizes[last - 1] / sizes[last]]
        frequencies = frequencies[(frequencies > 0) & (frequencies < self.time.highest_finite_frequency)]
        return (frequencies.min(), frequencies.max()) if len(frequencies) else (1.0, 1.0)

    def distances(self, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pole in the half-plane, the distance to the nearest point, and the local spacing of the points.

        The spacing is the distance to the second nearest point, or to the third if the first two are equally near.
        """
        sites = self.sites
        if len(sites) <= 2:
            nearest = np.abs(poles[:, None] - sites).min(axis=1)
            return nearest, np.maximum(nearest, self.span[0])
        if len(poles) * len(sites) > 10**6:
            distances, _ = KDTree(np.c_[sites.real, sites.imag]).query(np.c_[poles.real, poles.imag], k=3)
        else:
            distances = np.partition(np.abs(poles[:, None] - sites), (0, 1, 2), axis=1)
        nearest, second, third = distances[:, :3].T
        return nearest, np.where(second > nearest, second, third)


def diagonal_weight(jets: Jets, weights: np.ndarray) -> sps.csr_array:
    """The matrix `Conditions.weight` that gives each Taylor coefficient one of the `weights`."""
    return real_coordinates(jets.points[jets.owner].imag != 0, weights)


class Matching:
    """A signal generator (S, L), the moments C Pi of a model at it, and the weight T of J = ||(C Pi - H P) T||^2.

    Parameters
    ----------
    form
        The generator, as the user gave it.
    values
        The Taylor coefficients without D, in shape (coefficients, outputs, inputs).
    weights
        One weight for each distinct point in the upper half-plane, or a real square matrix T.
    time
        The kind of time, which maps the points to the half-plane and back.

    Attributes
    ----------
    given
        The generator as the user gave it.
    form
        The generator for all inputs. If the given L has one row, this has a copy of the generator for each input.
    """

    def __init__(self, form: JordanForm, values: np.ndarray, weights: np.ndarray,
                 time: TimeDomain = CONTINUOUS) -> None:
        self.given = form
        self.form = form.for_inputs(values.shape[2])
        self.jets = form.jets
        self.values = values
        self.weights = weights
        self.time = time

    @property
    def given_weights(self) -> np.ndarray:
        """The user's weight of each point, or ones if the user gave a matrix."""
        return self.weights if self.weights.ndim == 1 else np.ones(len(self.jets.points))

    @cached_property
    def CPi(self) -> np.ndarray:
        """The moments as the paper's matrix, in shape (outputs, order of the generator for all inputs)."""
        return self.form.assemble(self.values)

    @cached_property
    def _column_weights(self) -> Matrix:
        """The matrix M with T = (the paper's unweighted T) M, for the generator as given."""
        form = self.given
        if self.weights.ndim == 2:
            return form.T_inverse @ self.weights
        weights = self.weights[form.jets.owner[form.coefficient]]
        diagonal = np.repeat(weights, form.multiplicity)
        nonzero_rows = sps.diags_array(diagonal, format='csr')[np.flatnonzero(diagonal)]
        return nonzero_rows.T

    @cached_property
    def T(self) -> Matrix:
        """A real weight that gives the same norms as the paper's T, for all inputs."""
        T = self.given.T @ self._column_weights
        copies = self.form.dim // self.given.dim
        if copies == 1:
            return T
        return sps.csr_array(sps.kron(sps.eye_array(copies), T, format='csr'))

    @cached_property
    def conditions(self) -> Conditions:
        """The same problem in the form that the fits use."""
        jets = self.time.centered(self.jets)
        inputs = len(self.given.L)
        if inputs == 1:
            return Conditions(jets, self.values, self._column_weights.T @ jets.to_real, time=self.time)

        # With several rows in L, each condition holds only along one direction of the inputs.
        mixing = (self.given.to_columns @ self._column_weights).conj()
        if sps.issparse(mixing):
            mixing = mixing.toarray()
        tangential = tuple(split(mixing[j::inputs]).T for j in range(inputs))
        weight = diagonal_weight(jets, self.given_weights[jets.owner])
        return Conditions(jets, self.values, weight, tangential, time=self.time)

    def check_plain(self, purpose: str) -> None:
        """Refuse derivatives, tangential directions and a matrix of weights, which `purpose` cannot use."""
        if self.jets.orders.any() or self.weights.ndim == 2 or len(self.given.L) > 1:
            raise LSMMError(f'{purpose} needs values with one weight for each point; drop the derivatives, the matrix '
                            'of weights, or the rows of L.')

    def index(self, values: np.ndarray) -> float:
        """The weighted sum of the squares of Taylor coefficients. For those of an error, this is J."""
        return float(np.linalg.norm(self.conditions.measure(values.mT)) ** 2)

    def norm(self, values: np.ndarray) -> float:
        """The square root of :meth:`index`, computed without overflow or underflow."""
        scale = float(np.abs(values).max()) or 1.0
        return scale * float(np.sqrt(self.index(values / scale)))

    def solve_P(self, F: np.ndarray, G: np.ndarray) -> np.ndarray:
        """The solution P of F P + G L = P S, for an upper quasi-triangular F."""
        return self.form.assemble(self.jets.states(F, G).mT)

    def right_inverse(self, P: np.ndarray) -> np.ndarray:
        """The weighted right inverse Q = T T^H P^T (P T T^H P^T)^-1 of P, computed without forming these products."""
        weighted = P @ self.T
        row_norms = column_norms(weighted.T)
        return self.T @ np.linalg.pinv(weighted / row_norms[:, None], rcond=RANK) / row_norms

    def dense_S(self) -> np.ndarray:
        """The matrix S of the generator for all inputs, as a dense array."""
        check_size(self.form.dim**2, 'A dense S', 'use fewer points for this construction')
        S = self.form.S
        return S if isinstance(S, np.ndarray) else S.toarray()
