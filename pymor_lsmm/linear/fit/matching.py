"""One least squares moment matching problem, in the paper's matrices."""


import numpy as np
import scipy.sparse as sps

from pymor_lsmm.algebra.dense import column_norms
from pymor_lsmm.algebra.jets import Jets, split
from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.rounding import RANK
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.process import cached_property


class Matching:
    """A generator, the moments of a model at it, and the weight T of the index J = ||(C Pi - H P) T||^2.

    Parameters
    ----------
    form
        The generator, as the user gave it.
    values
        The Taylor coefficients without D, in shape (coefficients, outputs, inputs).
    weights
        One weight for each distinct point in the upper half-plane, or a real square matrix T.
    discrete
        Whether time is discrete.
    """

    def __init__(self, form: JordanForm, values: np.ndarray, weights: np.ndarray, discrete: bool = False) -> None:
        self.values, self.weights, self.discrete = values, weights, discrete
        self.given, self.form = form, form.for_inputs(values.shape[2])
        self.jets = form.jets

    @property
    def given_weights(self) -> np.ndarray:
        """The user's weight of each point; 1 where there is a matrix instead."""
        return self.weights if self.weights.ndim == 1 else np.ones(len(self.jets.points))

    @cached_property
    def CPi(self) -> np.ndarray:
        return self.form.assemble(self.values)

    @cached_property
    def _column_weights(self) -> Matrix:
        """The weight relative to the paper's unweighted T, for the generator as given."""
        form = self.given
        if self.weights.ndim == 2:
            return form.T_inverse @ self.weights
        weights = self.weights[form.jets.owner[form.coefficient]]
        return _diagonal_rows(np.repeat(weights, form.multiplicity)).T

    @cached_property
    def T(self) -> Matrix:
        """A real weight with the norms of the paper's T, for all inputs."""
        T, copies = self.given.T @ self._column_weights, self.form.dim // self.given.dim
        return T if copies == 1 else sps.csr_array(sps.kron(sps.eye_array(copies), T, format='csr'))

    @cached_property
    def conditions(self) -> Conditions:
        """The problem as the pole search sees it."""
        jets, form = self.jets, self.given
        shifted = Jets(jets.points - 1, jets.orders) if self.discrete else jets
        if len(form.L) == 1:
            return Conditions(shifted, self.values, self._column_weights.T @ jets.to_real, None, self.discrete)
        inputs = len(form.L)
        mixing = (form.to_columns @ self._column_weights).conj()
        mixing = mixing.toarray() if sps.issparse(mixing) else mixing
        tangential = tuple(split(mixing[j::inputs]).T for j in range(inputs))
        weights = self.given_weights[jets.owner]
        return Conditions(shifted, self.values, jets.to_real @ sps.diags_array(np.repeat(weights, 2)), tangential,
                          self.discrete)

    def check_plain(self, purpose: str) -> None:
        """Refuse conditions other than whole values with one weight for each point."""
        if self.jets.orders.any() or self.weights.ndim == 2 or len(self.given.L) > 1:
            raise LSMMError(f'{purpose} needs values with one weight for each point; drop the derivatives, the matrix '
                            'of weights, or the rows of L.')

    def index(self, values: np.ndarray) -> float:
        """The weighted sum of squares of Taylor coefficients, conjugate points included."""
        return float(np.linalg.norm(self.conditions.measure(values.mT)) ** 2)

    def norm(self, values: np.ndarray) -> float:
        """The root of :meth:`index`, for values of any size."""
        scale = float(np.abs(values).max()) or 1.0
        return scale * float(np.sqrt(self.index(values / scale)))

    def solve_P(self, F: np.ndarray, G: np.ndarray) -> np.ndarray:
        """P with F P + G L = P S, for an upper quasi-triangular F."""
        return self.form.assemble(self.jets.states(F, G).mT)

    def right_inverse(self, P: np.ndarray) -> np.ndarray:
        """Q = T T^H P^T (P T T^H P^T)^-1, without forming these products."""
        weighted = P @ self.T
        norms = column_norms(weighted.T)
        return self.T @ np.linalg.pinv(weighted / norms[:, None], rcond=RANK) / norms

    def dense_S(self) -> np.ndarray:
        """S for all inputs."""
        check_size(self.form.dim**2, 'A dense S', 'use fewer points for this construction')
        return self.form.S if isinstance(self.form.S, np.ndarray) else self.form.S.toarray()


def _diagonal_rows(diagonal: np.ndarray) -> sps.csr_array:
    """The nonzero rows of a diagonal matrix."""
    return sps.diags_array(diagonal, format='csr')[np.flatnonzero(diagonal)]
