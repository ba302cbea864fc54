"""Gauss and Newton's equations for W = sum_k c_k b_k^T / (s - p_k) + D, formed without the Jacobian.

The derivative by any one parameter is a scalar function times a matrix of rank one. So the Gram matrix of the Jacobian
is the entrywise product of three small ones, and the work for the points adds to that for the parameters in place of
multiplying it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import least_distance
from pymor_lsmm.algebra.jets import Jets, split
from pymor_lsmm.algebra.rounding import SOLVED, SQUARED, TINY
from pymor_lsmm.errors import check_size
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.limits import Cuts
from pymor_lsmm.linear.fit.modes import Modes
from pymor_lsmm.linear.fit.peaks import values_of, values_on_axis


class Tangent(NamedTuple):
    """The changes Re(z_j f[function[j]] u_j v_j^T) of a model, for complex z.

    The functions f are 1 / (s - p), 1 / (s - p)^2 and 1. The z stand for the poles, the entries of the b, those of the
    c, and those of a fitted D. `free` marks the real and the imaginary parts that exist.
    """

    poles: np.ndarray
    b: np.ndarray
    function: np.ndarray
    u: np.ndarray
    v: np.ndarray
    free: np.ndarray

    @classmethod
    def at(cls, conditions: Conditions, model: Realization, *, move_poles: bool = True) -> 'Tangent':
        """The tangent space at `model`, from its poles and residues. The largest entry of each b is held."""
        poles, V = np.linalg.eig(model.F)
        upper, (outputs, inputs) = poles.imag >= 0, model.D.shape
        poles, b, c = poles[upper].astype(complex), np.linalg.solve(V, model.G)[upper], (model.H @ V).T[upper]
        sizes, real = np.linalg.norm(b, axis=1, keepdims=True) + TINY, poles.imag[:, None] == 0
        b, c = np.where(real, b.real, b) / sizes, np.where(real, c.real, 2 * c) * sizes
        k, count, direct = np.arange(len(poles)), len(poles), outputs * inputs * conditions.feedthrough
        check_size(4 * (count * (1 + inputs + outputs) + direct) ** 2, 'The normal equations',
                   'lower the order, keep D, or reduce fewer ports at a time')
        function = np.r_[count + k, k.repeat(inputs), k.repeat(outputs), np.full(direct, 2 * count)]
        rows, columns = np.divmod(np.arange(direct), inputs)
        u = np.vstack([c, c.repeat(inputs, 0), np.tile(np.eye(outputs), (count, 1)), np.eye(outputs)[rows]])
        v = np.vstack([b, np.tile(np.eye(inputs), (count, 1)), b.repeat(outputs, 0), np.eye(inputs)[columns]])
        loose = np.r_[np.full(count, move_poles), (np.arange(inputs) != np.abs(b).argmax(axis=1)[:, None]).ravel(),
                      np.full(count * outputs + direct, True)]
        paired = np.r_[~real[:, 0], ~real[:, 0], False][function]
        return cls(poles, b.astype(complex), function, u, v, np.r_[loose, loose & paired])

    def functions(self, jets: Jets) -> tuple[np.ndarray, np.ndarray]:
        """The real functions that are the real and the imaginary part of each f."""
        upper, lower = (np.column_stack([f, jets.multiply(f, f), jets.one])
                        for f in map(jets.fractions, (self.poles, self.poles.conj())))
        return (upper + lower) / 2, (upper - lower) / 2j

    def real(self, pairing: np.ndarray) -> np.ndarray:
        """The derivative of Re(pairing @ z) by the free parts of z."""
        return np.concatenate([pairing.real, -pairing.imag], axis=-1)[..., self.free]

    def complex(self, x: np.ndarray) -> np.ndarray:
        parts = np.zeros(len(self.free))
        parts[self.free] = x
        return parts[:len(self.u)] + 1j * parts[len(self.u):]

    def change(self, jets: Jets, x: np.ndarray) -> np.ndarray:
        """The change of the Taylor coefficients, to first order."""
        (even, odd), residues = self.functions(jets), np.zeros((2 * len(self.poles) + 1, self.u.shape[1],
                                                                self.v.shape[1]), dtype=complex)
        np.add.at(residues, self.function, self.complex(x)[:, None, None] * self.u[:, :, None] * self.v[:, None])
        return np.tensordot(even, residues.real, 1) - np.tensordot(odd, residues.imag, 1)

    def modes(self, conditions: Conditions, x: np.ndarray) -> Modes:
        """The modes after the step `x`."""
        z, count = self.complex(x), len(self.poles)
        poles, b = self.poles + z[:count], self.b + z[count:count + self.b.size].reshape(self.b.shape)
        poles = poles.real + 1j * np.where(self.poles.imag != 0, np.abs(poles.imag).clip(SQUARED * np.abs(poles)), 0)
        return Modes(conditions.to_half_plane(poles), np.where((self.poles + z[:count]).imag[:, None] < 0, b.conj(), b))

    def metric(self, conditions: Conditions) -> np.ndarray:
        """The squared reciprocal of a natural step in each parameter; 0 for those that enter linearly."""
        poles = conditions.to_half_plane(self.poles)
        slope = np.abs(1 + self.poles / 2) ** 2 if conditions.discrete else 1
        widths = slope * np.maximum(np.abs(poles.real), conditions.distances(poles)[0] / 3)
        weights = np.r_[widths**-2.0, np.ones(self.b.size), np.zeros(len(self.u) - len(poles) - self.b.size)]
        return np.tile(weights, 2)[self.free]


def normal_equations(conditions: Conditions, tangent: Tangent, model: Realization) -> tuple[np.ndarray, np.ndarray]:
    """J^T J and J^T times the residual."""
    (even, odd), (index, u, v) = tangent.functions(conditions.jets), tangent[2:5]
    residual = conditions.measure((values_of(model, conditions.jets) - conditions.values).mT)
    if conditions.tangential is None:
        f = conditions.weigh(even) + 1j * conditions.weigh(odd)
        hermitian, symmetric = (g(f).T @ f for g in (np.conj, np.asarray))
        hermitian, symmetric = hermitian[index][:, index] * (v.conj() @ v.T), symmetric[index][:, index] * (v @ v.T)
        moments = (f.T @ residual.reshape(len(f), -1)).reshape(-1, v.shape[1], u.shape[1])
        gradient = np.einsum('jio,ji,jo->j', moments[index], v, u)
    else:
        f = np.sum([(weight @ split(even) + 1j * (weight @ split(odd)))[:, index] * v[:, i]
                    for i, weight in enumerate(conditions.tangential)], axis=0)
        hermitian, symmetric, gradient = f.conj().T @ f, f.T @ f, (f.T @ residual * u).sum(axis=1)
    hermitian *= u.conj() @ u.T / 2
    symmetric *= u @ u.T / 2
    plus, minus = hermitian + symmetric, hermitian - symmetric
    first, second = tangent.free.reshape(2, -1)
    mixed = -plus.imag[first][:, second]
    return np.block([[plus.real[first][:, first], mixed], [mixed.T, minus.real[second][:, second]]]), \
        tangent.real(gradient)


def linearized_cuts(conditions: Conditions, tangent: Tangent, model: Realization, cuts: Cuts, skew: np.ndarray,
                    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A and b of the cuts A x <= b, and the rows of the equations that keep H G symmetric."""
    even, odd = (part[:, tangent.function] for part in
                 tangent.functions(Jets(conditions.from_half_plane(1j * cuts.w))))
    upper = (even + 1j * odd) * (cuts.u.conj() @ tangent.u.T) * (cuts.v @ tangent.v.T)
    lower = (even - 1j * odd).conj() * (cuts.u @ tangent.u.T) * (cuts.v.conj() @ tangent.v.T)
    markov = (np.einsum('koi,jo,ji->kj', skew, tangent.u, tangent.v) * (tangent.function < len(tangent.poles))
              if len(skew) else np.zeros((0, len(tangent.u))))
    slack = cuts.slack(values_on_axis(conditions, model, cuts.w))
    return tangent.real((upper + lower) / 2), slack, tangent.real(markov)


def damped_step(hessian: np.ndarray, gradient: np.ndarray, damping: np.ndarray | float,
                cuts: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None) -> np.ndarray | None:
    """The minimizer of the damped quadratic model within the `cuts`, or `None` if rounding prevents it."""
    matrix, diagonal = hessian.copy(), hessian.diagonal()
    matrix.flat[::len(matrix) + 1] += damping + SOLVED * diagonal + (diagonal == 0)
    try:
        L = spla.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    y = -spla.solve_triangular(L, gradient, lower=True, check_finite=False)
    if cuts is not None:
        A, E = np.vsplit(spla.solve_triangular(L, np.vstack(cuts[::2]).T, lower=True).T, [len(cuts[1])])
        if (solution := least_distance(A, cuts[1] - A @ y, E, -E @ y)) is None:
            return None
        y = y + solution[0]
    x = spla.solve_triangular(L, y, lower=True, trans=1, check_finite=False)
    return x if np.isfinite(x).all() else None
