"""Least squares moment matching for second-order, port-Hamiltonian and parametric models."""

import numpy as np
from pymor.core.base import BasicObject
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import ParameterSpace
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.aliases import LinearModel, MuLike, Weights
from pymor_lsmm.errors import LSMMError, parse_mu, positive_integer, positive_number
from pymor_lsmm.generators import SignalGenerator, generator_or_mu
from pymor_lsmm.linear.audit import warn_of_initial_state
from pymor_lsmm.linear.orders import Tolerance
from pymor_lsmm.linear.points.point_sets import PointOptions
from pymor_lsmm.linear.response.adapters import comparable_response
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.process import log, obeys_disable_logging
from pymor_lsmm.reductors.inputs import parse_reduced_states
from pymor_lsmm.reductors.report import Report
from pymor_lsmm.solvers.parallel import check_pool
from pymor_lsmm.structured.fits import Fitter, StructuredFit, reconstruction_basis
from pymor_lsmm.structured.parametric import OverASpace
from pymor_lsmm.structured.reduce import reduce_structured
from pymor_lsmm.structured.single import AtOneValue

MAX_ORDER = 60
"""The number of unknowns grows like the square of the order, and the work of a step like the square of that number."""


@obeys_disable_logging
class StructuredLSMMReductor(BasicObject):
    """Minimizes the index of :class:`LSMMReductor` over stable models of the class of `fom`.

    Matrices that are symmetric, skew or semidefinite stay so, and so do collocated inputs and outputs.

    Parameters
    ----------
    fom
        A `SecondOrderModel`, a `PHLTIModel`, or with `parameter_space` an `LTIModel`. Time is continuous.
    generator, mu, weights, band, pool
        As for :class:`LSMMReductor`, but with no derivatives and no matrix of weights.
    parameter_space
        Fit one model for all these parameter values, with the parameter functionals of `fom`, whose operators must be
        affine. Each parameter value counts by its relative error.

    Attributes
    ----------
    report
        The :class:`Report` of the latest reduction.

    Examples
    --------
    The examples of the methods continue this one.

    >>> K = np.diag([1.0, 4, 9, 16])
    >>> fom = SecondOrderModel.from_matrices(np.eye(4), 0.2 * K, K, np.ones((4, 1)), np.ones((1, 4)))
    >>> reductor = StructuredLSMMReductor(fom)
    >>> rom = reductor.reduce(2)
    """

    def __init__(self, fom: LTIModel | SecondOrderModel, generator: SignalGenerator | MuLike = None, *,
                 mu: MuLike = None, parameter_space: ParameterSpace | None = None,
                 weights: Weights = None,
                 band: tuple[float, float] | None = None, pool: WorkerPool | None = None) -> None:
        generator, mu = generator_or_mu(fom if parameter_space is None else None, generator, mu)
        self.fom = fom
        self.mu = mu
        self.parameter_space = parameter_space
        self.band = band
        self.pool = pool
        self.report: Report | None = None
        options = PointOptions(generator=generator, weights=weights, band=band)
        self._fitter = _fitter_for(fom, mu, parameter_space, options, pool)
        self._latest: StructuredFit | None = None

    def __repr__(self) -> str:
        return f'<StructuredLSMMReductor of {self.fom.name}>'

    def reduce(self, r: int | None = None, tol: float | None = None) -> LTIModel | SecondOrderModel:
        """Return the stable model with the structure of `fom` that minimizes the index.

        A model without damping is only projected, and stays undamped.

        Parameters
        ----------
        r
            The order, counted as that of `fom` is. With `tol`, the largest order.
        tol
            Take the smallest order found with this relative misfit.

        Returns
        -------
        rom
            A model of the class of `fom`, which :attr:`report` then describes.

        Examples
        --------
        >>> type(reductor.reduce(tol=0.1))
        <class 'pymor.models.iosys.SecondOrderModel'>
        """
        if r is None and tol is None:
            raise LSMMError('Give the order r or a tolerance tol.')
        largest = min(MAX_ORDER, self.fom.order)
        order = largest if r is None else positive_integer(r, 'The order r')
        if order > largest:
            raise LSMMError(f'Order {order} is above that of the model or the limit of {MAX_ORDER}; lower it.')
        tolerance = None if tol is None else Tolerance('tol', positive_number(tol, 'tol'), capped=r is not None)
        rom, fit, figures = reduce_structured(self._fitter, order, tolerance)
        self._latest = fit
        self.report = Report(**figures)
        warn_of_initial_state(self.fom, fit.instances[0].mu)
        log(f'Order {rom.order}: misfit {self.report.misfit:.3e}')
        return rom

    def index(self, rom: LinearModel) -> float:
        """Return the index of `rom`, on the points of the latest reduction.

        Parameters
        ----------
        rom
            Any linear model with the inputs and outputs of the full one.

        Returns
        -------
        J
            Over a parameter space, the mean of J / J of the zero model at the values that were fitted.

        Examples
        --------
        >>> reductor.index(fom) < 1e-20 < reductor.index(rom)
        True
        """
        indices = []
        for instance in self._require_fit().instances:
            reference = instance.reference
            reduced = comparable_response(rom, reference.D.shape, sampling_time=0, mu=instance.mu)
            indices.append(reference.misfit(reduced) ** 2 if self.parameter_space else reference.index(reduced))
        return float(np.mean(indices))

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return the full states that the states `u` of the latest reduced model stand for.

        Parameters
        ----------
        u
            A `VectorArray` of reduced states.

        Returns
        -------
        states
            A `VectorArray` with as many full states; positions for a `SecondOrderModel`.

        Examples
        --------
        >>> reductor.reconstruct(rom.solution_space.ones()).dim
        4
        """
        states = parse_reduced_states(u, self.report.order if self.report else None)
        return reconstruction_basis(self._require_fit()).lincomb(states)

    def _require_fit(self) -> StructuredFit:
        if self._latest is None:
            raise LSMMError('There is no reduced model yet; call reduce first.')
        return self._latest


def _fitter_for(fom: LTIModel | SecondOrderModel, mu: MuLike, parameter_space: ParameterSpace | None,
                options: PointOptions, pool: WorkerPool | None) -> Fitter:
    """Check the arguments of the constructor, and return the fitter for one parameter value or for a space of them."""
    if not isinstance(fom, LTIModel | SecondOrderModel) or fom.sampling_time:
        raise LSMMError('fom must be a SecondOrderModel, a PHLTIModel or a parametric LTIModel in continuous time; '
                        'convert an InstationaryModel by to_lti(), or use LSMMReductor.')
    pool = check_pool(pool)
    if parameter_space is None:
        if not isinstance(fom, SecondOrderModel | PHLTIModel):
            raise LSMMError('An LTIModel has no structure but its parameters; pass parameter_space=, or use '
                            'LSMMReductor.')
        return AtOneValue(fom, parse_mu(fom, mu), options, pool)
    if mu is not None or isinstance(fom, PHLTIModel):
        raise LSMMError('parameter_space= takes neither mu= nor a PHLTIModel; drop one of them.')
    return OverASpace(fom, Box.of(parameter_space, fom.parameters), options, pool)
