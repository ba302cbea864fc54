"""The Gauss-Newton equations for W(s) = sum_k c_k b_k^T / (s - p_k) + D, formed without the Jacobian.

Here all parameters are unknowns, the linear ones too, because constraints and penalties act on all of them.

The derivative of W by any one parameter is a scalar function times a matrix of rank one, f(s) u v^T. The inner product
of two such derivatives is the product of those of their f, their u and their v. So the Gram matrix of the Jacobian is
the entrywise product of three small Gram matrices, and the work for the points adds to that for the parameters instead
of multiplying it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import least_distance
from pymor_lsmm.algebra.jets import Jets, split
from pymor_lsmm.algebra.rounding import SOLVED, SQUARED, TINY
from pymor_lsmm.errors import check_size
from pymor_lsmm.linear.fit.cascade import Realization, values_of, values_on_axis
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.limits import Cuts
from pymor_lsmm.linear.fit.modes import Modes


class Tangent(NamedTuple):
    """The first-order changes of a model: sum_j Re(z_j f_j(s) u_j v_j^T), for complex parameters z_j.

    Re stands for the mean of a rational function and the one with the conjugate coefficients. The parameters are the
    changes of the poles, of the entries of the b_k, of those of the c_k, and of those of D if that is fitted, in this
    order. A step x is the real vector of their free real and imaginary parts.

    Attributes
    ----------
    poles, b
        The poles in the model's own variable, one of each pair, and their input directions in shape (poles, inputs).
    function
        For each parameter, the index of its f_j in the list of all 1 / (s - p_k), all 1 / (s - p_k)^2, and 1.
    u, v
        For each parameter its two vectors, in the shapes (parameters, outputs) and (parameters, inputs).
    free
        Which of the real parts of z, followed by the imaginary parts, belong to x.
    """

    poles: np.ndarray
    b: np.ndarray
    function: np.ndarray
    u: np.ndarray
    v: np.ndarray
    free: np.ndarray

    @classmethod
    def at(cls, conditions: Conditions, model: Realization, *, move_poles: bool = True) -> 'Tangent':
        """The changes of `model`. The largest entry of each b_k is held, as c_k can take over any factor."""
        poles, b, c = partial_fractions(model)
        count = len(poles)
        outputs, inputs = model.D.shape
        D_entries = outputs * inputs if conditions.feedthrough else 0
        check_size(4 * (count * (1 + inputs + outputs) + D_entries) ** 2, 'The normal equations',
                   'lower the order, keep D, or reduce fewer ports at a time')

        # Each of these lists has one part for the poles, one for b, one for c, and one for D.
        k = np.arange(count)
        D_rows, D_columns = np.divmod(np.arange(D_entries), inputs)
        output_units = np.eye(outputs)
        input_units = np.eye(inputs)
        function = np.r_[count + k, k.repeat(inputs), k.repeat(outputs), np.full(D_entries, 2 * count)]
        u = np.vstack([c, c.repeat(inputs, axis=0), np.tile(output_units, (count, 1)), output_units[D_rows]])
        v = np.vstack([b, np.tile(input_units, (count, 1)), b.repeat(outputs, axis=0), input_units[D_columns]])

        b_varies = np.arange(inputs) != np.abs(b).argmax(axis=1)[:, None]
        varies = np.r_[np.full(count, move_poles), b_varies.ravel(), np.full(count * outputs + D_entries, True)]
        is_complex = np.r_[poles.imag != 0, poles.imag != 0, False][function]
        return cls(poles, b.astype(complex), function, u, v, free=np.r_[varies, varies & is_complex])

    def functions(self, jets: Jets) -> tuple[np.ndarray, np.ndarray]:
        """The Taylor coefficients of Re f and of Im f for each distinct f, both in shape (coefficients, functions)."""
        def with_poles(poles: np.ndarray) -> np.ndarray:
            fractions = jets.fractions(poles)
            return np.column_stack([fractions, jets.multiply(fractions, fractions), jets.one])

        f = with_poles(self.poles)
        conjugate_f = with_poles(self.poles.conj())
        return (f + conjugate_f) / 2, (f - conjugate_f) / 2j

    def real_gradient(self, coefficients: np.ndarray) -> np.ndarray:
        """The derivative of Re(coefficients @ z) by x."""
        return np.concatenate([coefficients.real, -coefficients.imag], axis=-1)[..., self.free]

    def parameters(self, x: np.ndarray) -> np.ndarray:
        """The complex parameters z of the step `x`."""
        parts = np.zeros(len(self.free))
        parts[self.free] = x
        real_parts, imaginary_parts = parts.reshape(2, -1)
        return real_parts + 1j * imaginary_parts

    def change(self, jets: Jets, x: np.ndarray) -> np.ndarray:
        """The first-order change of the Taylor coefficients by `x`, in shape (coefficients, outputs, inputs)."""
        real_f, imaginary_f = self.functions(jets)
        terms = self.parameters(x)[:, None, None] * self.u[:, :, None] * self.v[:, None]
        matrices = np.zeros((real_f.shape[1], *terms.shape[1:]), dtype=complex)
        np.add.at(matrices, self.function, terms)
        return np.tensordot(real_f, matrices.real, 1) - np.tensordot(imaginary_f, matrices.imag, 1)

    def modes(self, conditions: Conditions, x: np.ndarray) -> Modes:
        """The modes after the step `x`. A complex pole stays complex, so that the order does not change."""
        z = self.parameters(x)
        count = len(self.poles)
        poles = self.poles + z[:count]
        b = self.b + z[count:count + self.b.size].reshape(self.b.shape)
        # A pole that has crossed the real axis is replaced by its conjugate.
        b = np.where(poles.imag[:, None] < 0, b.conj(), b)
        frequencies = np.abs(poles.imag).clip(min=SQUARED * np.abs(poles))
        poles = poles.real + 1j * np.where(self.poles.imag != 0, frequencies, 0)
        return Modes(conditions.time.images(poles), b)

    def metric(self, conditions: Conditions) -> np.ndarray:
        """The damping of each entry of x: one over the square of its natural step, or 0 if it enters linearly."""
        poles = conditions.time.images(self.poles)
        nearest, _ = conditions.distances(poles)
        pole_steps = conditions.time.stretch(self.poles) * np.maximum(np.abs(poles.real), nearest / 3)
        linear_count = len(self.u) - len(poles) - self.b.size
        weights = np.r_[pole_steps**-2.0, np.ones(self.b.size), np.zeros(linear_count)]
        return np.tile(weights, 2)[self.free]


def partial_fractions(model: Realization) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The poles p, one of each pair, and rows b of norm 1 and c with model = sum Re(c b^T / (s - p)) + D."""
    eigenvalues, V = np.linalg.eig(model.F)
    upper = eigenvalues.imag >= 0
    poles = eigenvalues[upper].astype(complex)
    b = np.linalg.solve(V, model.G)[upper]
    c = (model.H @ V).T[upper]
    lengths = np.linalg.norm(b, axis=1, keepdims=True) + TINY
    real = poles.imag[:, None] == 0
    return poles, np.where(real, b.real, b) / lengths, np.where(real, c.real, 2 * c) * lengths


def normal_equations(conditions: Conditions, tangent: Tangent, model: Realization) -> tuple[np.ndarray, np.ndarray]:
    """The matrix A and the vector g for which a step x changes the index by about 2 g^T x + x^T A x.

    They are J^T J and J^T r, for the weighted residual r of `model` and its Jacobian J.
    """
    real_f, imaginary_f = tangent.functions(conditions.jets)
    function, u, v = tangent.function, tangent.u, tangent.v
    error = values_of(model, conditions.jets) - conditions.values
    residual = conditions.measure(error.mT)

    # For the complex derivatives d_j = f_j u_j v_j^T, these are the products d^H d, d^T d and d^T r.
    if conditions.tangential is None:
        f = conditions.weigh(real_f) + 1j * conditions.weigh(imaginary_f)
        hermitian = (f.conj().T @ f)[function][:, function] * (v.conj() @ v.T)
        symmetric = (f.T @ f)[function][:, function] * (v @ v.T)
        projections = (f.T @ residual.reshape(len(f), -1)).reshape(-1, conditions.inputs, conditions.outputs)
        gradient = np.einsum('jio,ji,jo->j', projections[function], v, u)
    else:  # The weights mix the inputs, so f and v do not separate.
        by_input = []
        for i, weight in enumerate(conditions.tangential):
            f = weight @ split(real_f) + 1j * (weight @ split(imaginary_f))
            by_input.append(f[:, function] * v[:, i])
        fv = np.sum(by_input, axis=0)
        hermitian = fv.conj().T @ fv
        symmetric = fv.T @ fv
        gradient = (fv.T @ residual * u).sum(axis=1)
    hermitian *= u.conj() @ u.T / 2
    symmetric *= u @ u.T / 2

    # The blocks for the real and for the imaginary parts of the parameters.
    free_real, free_imaginary = tangent.free.reshape(2, -1)
    total = hermitian + symmetric
    real_block = total.real[free_real][:, free_real]
    mixed_block = -total.imag[free_real][:, free_imaginary]
    imaginary_block = (hermitian - symmetric).real[free_imaginary][:, free_imaginary]
    return np.block([[real_block, mixed_block], [mixed_block.T, imaginary_block]]), tangent.real_gradient(gradient)


class StepConstraints(NamedTuple):
    """The conditions A x <= b and E x = 0 on a step x."""

    A: np.ndarray
    b: np.ndarray
    E: np.ndarray


def linearized_cuts(conditions: Conditions, tangent: Tangent, model: Realization, cuts: Cuts,
                    skew: np.ndarray | None = None) -> StepConstraints:
    """The `cuts`, and the :func:`~limits.symmetry_conditions` `skew`, to first order in a step from `model`."""
    real_f, imaginary_f = tangent.functions(conditions.jets_on_axis(cuts.w))
    real_f, imaginary_f = real_f[:, tangent.function], imaginary_f[:, tangent.function]
    by_pole = (real_f + 1j * imaginary_f) * (cuts.u.conj() @ tangent.u.T) * (cuts.v @ tangent.v.T)
    by_conjugate = (real_f - 1j * imaginary_f).conj() * (cuts.u @ tangent.u.T) * (cuts.v.conj() @ tangent.v.T)
    A = tangent.real_gradient((by_pole + by_conjugate) / 2)
    b = cuts.slack(values_on_axis(conditions, model, cuts.w))
    if skew is None or not len(skew):
        return StepConstraints(A, b, np.zeros((0, A.shape[1])))

    # H G is the sum of the residues, so only the parameters whose function is 1 / (s - p) change it.
    changes_a_residue = tangent.function < len(tangent.poles)
    asymmetries = np.einsum('koi,jo,ji->kj', skew, tangent.u, tangent.v)
    return StepConstraints(A, b, tangent.real_gradient(np.where(changes_a_residue, asymmetries, 0)))


def damped_step(hessian: np.ndarray, gradient: np.ndarray, damping: np.ndarray | float,
                constraints: StepConstraints | None = None) -> np.ndarray | None:
    """The x that minimizes 2 gradient^T x + x^T (hessian + diag(damping)) x within the `constraints`.

    It is `None` if the constraints contradict each other, or if rounding errors make the matrix indefinite.
    """
    diagonal = hessian.diagonal()
    matrix = hessian.copy()
    matrix[np.diag_indices_from(matrix)] += damping + np.where(diagonal == 0, 1, SOLVED * diagonal)
    try:
        L = spla.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None

    # In the unknowns y = L^T x, the solution is the allowed point nearest to the unconstrained minimum.
    y = -spla.solve_triangular(L, gradient, lower=True, check_finite=False)
    if constraints is not None:
        rows = spla.solve_triangular(L, np.vstack([constraints.A, constraints.E]).T, lower=True).T
        A, E = np.vsplit(rows, [len(constraints.b)])
        solution = least_distance(A, constraints.b - A @ y, E, -E @ y)
        if solution is None:
            return None
        y = y + solution[0]
    x = spla.solve_triangular(L, y, lower=True, trans='T', check_finite=False)
    return x if np.isfinite(x).all() else None
