"""The nonlinear advection of pyMOR's finite volumes, for many states in one call of its numerical flux.

pyMOR evaluates the flux for one state at a time, and on a grid of usual size that is nearly all overhead. Many states
are one state on many copies of the grid, which is how the flux sees them here.
"""

import numpy as np
import scipy.sparse as sps
from pymor.discretizers.builtin.fv import NonlinearAdvectionOperator
from pymor.parameters.base import Mu


class AdvectionRates:
    """The function -`operator`(x, u) for states and inputs in columns. Only the Dirichlet data may depend on u."""

    def __init__(self, operator: NonlinearAdvectionOperator, mu: Mu) -> None:
        grid = operator.grid
        boundary = operator.boundary_info
        cells = grid.size(0)
        no_faces = np.zeros(0, dtype=int)
        dirichlet_faces = boundary.dirichlet_boundaries(1) if boundary.has_dirichlet else no_faces
        self._operator = operator
        self._mu = mu
        self._dirichlet_points = grid.centers(1)[dirichlet_faces]
        self._neumann_faces = boundary.neumann_boundaries(1) if boundary.has_neumann else no_faces
        self._areas = grid.volumes(1)
        inner, outer = grid.superentities(1, 0).T
        self._normals = grid.unit_outer_normals()[inner, grid.superentity_indices(1, 0)[:, 0]]

        # The values on both sides of each face. Beyond the boundary stands the inner value, or a Dirichlet value.
        # Those are numbered after the cells.
        self._sides = np.column_stack([inner, np.where(outer < 0, inner, outer)])
        self._sides[dirichlet_faces, 1] = cells + np.arange(len(dirichlet_faces))

        # What flows through a face leaves its inner cell and enters its outer one.
        faces = np.arange(len(inner))
        is_interior = outer >= 0
        rows = np.r_[inner, outer[is_interior]]
        signs = np.r_[-np.ones(len(faces)), np.ones(np.count_nonzero(is_interior))]
        self._balance = sps.csr_array((signs / grid.volumes(0)[rows], (rows, np.r_[faces, faces[is_interior]])),
                                      shape=(cells, len(faces)))

    def __call__(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        flux = self._operator.numerical_flux
        count = X.shape[1]
        values = np.hstack([X.T, self._dirichlet_values(U)])
        sides = (self._sides + values.shape[1] * np.arange(count)[:, None, None]).reshape(-1, 2)
        at_faces = [quantity[sides] for quantity in flux.evaluate_stage1(values.ravel(), self._mu)]
        normals = np.tile(self._normals, (count, 1))
        flows = flux.evaluate_stage2(at_faces, normals, np.tile(self._areas, count), self._mu).reshape(count, -1)
        flows[:, self._neumann_faces] = 0
        return self._balance @ flows.T

    def _dirichlet_values(self, U: np.ndarray) -> np.ndarray:
        """In shape (columns of `U`, Dirichlet faces)."""
        data = self._operator.dirichlet_data
        points = self._dirichlet_points
        if data is None or not len(points):
            return np.zeros((U.shape[1], len(points)))
        if 'input' not in data.parameters:
            return np.tile(data(points, mu=self._mu), (U.shape[1], 1))
        inputs, groups = np.unique(U.T, axis=0, return_inverse=True)
        values = np.array([data(points, mu=self._mu.with_(input=u.copy())) for u in inputs])
        return values[groups.ravel()]
