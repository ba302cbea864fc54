"""Least squares moment matching for linear models."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pymor.core.base import BasicObject
from pymor.core.defaults import defaults
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parallel.interface import WorkerPool
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.dense import scaled_condition
from pymor_lsmm.algebra.jordan import group_points
from pymor_lsmm.aliases import LinearModel, MuLike, Weights
from pymor_lsmm.errors import LSMMError, check_size, finite_array, positive_integer, positive_number, shaped_array, warn
from pymor_lsmm.generators import SignalGenerator, generator_or_mu, point_indices
from pymor_lsmm.linear.affine import (
    AffineReduction,
    Extension,
    affine_model,
    extended,
    gain_of_inputs,
    lift_affine_states,
)
from pymor_lsmm.linear.audit import warn_of_initial_state
from pymor_lsmm.linear.paper import bounds, constructions, family
from pymor_lsmm.linear.points.interface import Points
from pymor_lsmm.linear.points.point_sets import points_for
from pymor_lsmm.linear.poles import Poles, orders_of, parse_poles
from pymor_lsmm.linear.problems import POLES_GIVEN, Problem
from pymor_lsmm.linear.properties import parse_limit
from pymor_lsmm.linear.reduce import Plant, Reduction, build_and_audit
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.request import Promises, Request, Specification, Tolerances
from pymor_lsmm.linear.response.adapters import comparable_response, response_of
from pymor_lsmm.linear.response.responses import MOMENT_TOL, Response
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.linear.unstable import Split
from pymor_lsmm.models.networks import ports_of, tagged
from pymor_lsmm.models.operating_point import with_delay_and_operating_point_of
from pymor_lsmm.models.records import Records, are_records, refuse_bare_records
from pymor_lsmm.process import obeys_disable_logging
from pymor_lsmm.records.fit.identification import Delay
from pymor_lsmm.records.reduce import RecordPlant
from pymor_lsmm.records.stretches import parse_records
from pymor_lsmm.reductors.inputs import UnstatedFloat, parse_reduced_states
from pymor_lsmm.reductors.report import Report
from pymor_lsmm.solvers.parallel import check_pool, serial_blas

MAX_ORDER = 500
"""The largest order whose poles are optimized."""

_MOMENT_TOL = UnstatedFloat(MOMENT_TOL)


@obeys_disable_logging
class LSMMReductor(BasicObject):
    """Reduces a linear model by least squares moment matching.

    The reduced model minimizes the index, a weighted sum of squared errors in the moments of the transfer function:

        J = sum_i sum_j w_i^2 ||eta_j(s_i) - eta_j^rom(s_i)||_F^2 = ||(C Pi - H P) T||_F^2

    The moments eta_j(s_i) are its Taylor coefficients, up to their sign, at the points s_i of a signal generator
    (S, L). Pi and P solve A Pi + B L = E Pi S for the full model, and F P + G L = P S for the reduced model (F, G, H).
    The moments are computed on first use and kept, so further orders cost no solves, except to refine chosen points.

    Parameters
    ----------
    fom
        An `LTIModel` (a `PHLTIModel` is one), `SecondOrderModel`, `LinearDelayModel`, linear `InstationaryModel` or
        `TransferFunction`, a system of SciPy or python-control, or samples `(s, H)`. Or :class:`Records`, one or a
        list.
    generator
        The points. If `None`, they are chosen such that sqrt(J) is the H2 error, or the L2 error on `band`.
    mu
        Parameter values.
    weights
        The w_i: an array with one for each point, a function of s, or 'relative' for 1 / ||W(s_i)||. Or the matrix T.
    band
        `(low, high)` in rad/s.
    pool
        A `WorkerPool` over which direct solves are spread.
    moment_tol
        The error allowed in moments that share factorizations, relative to the largest weighted moment. With 0, each
        point gets its own factorization. If it is not passed and the points are chosen, the moments of a large model
        are only made as accurate as the error of the reduced model requires.
    delay
        For time records, the dead time in seconds: one value, one for each input, or 'auto' to find them. The reduced
        model takes the delayed inputs, and `report.delay` holds the dead times.
    affine
        If `True`, the reduced model keeps the constant load and the initial state of `fom`, and is an
        `InstationaryModel`. Both count as one further input, to which the report and the other members refer too.

    Attributes
    ----------
    report
        The :class:`Report` of the latest reduction.

    Examples
    --------
    The examples of the methods continue this one.

    >>> fom = LTIModel.from_matrices(np.diag([-1.0, -2, -4, -8, -16]), np.ones((5, 1)), np.ones((1, 5)))
    >>> reductor = LSMMReductor(fom, SignalGenerator.from_frequencies([1, 3, 9]))
    >>> rom = reductor.reduce(2)
    >>> reductor.report.misfit < 0.02
    True
    """

    @defaults('moment_tol')
    def __init__(self, fom: LinearModel | Records | Sequence[Records], generator: SignalGenerator | MuLike = None, *,
                 mu: MuLike = None, weights: Weights = None,
                 band: tuple[float, float] | None = None, pool: WorkerPool | None = None,
                 moment_tol: float = _MOMENT_TOL, delay: Delay = None, affine: bool = False) -> None:
        generator, mu = generator_or_mu(fom, generator, mu)
        self.fom = fom
        self.mu = mu
        self.band = band
        self.pool = pool
        self.moment_tol = moment_tol
        self.delay = delay
        self.affine = affine
        self.report: Report | None = None
        self._extension = extended(fom, mu) if affine else None
        self._affine_reductions: list[AffineReduction] = []
        if self._extension is not None:
            fom = self._extension.model
            mu = None
        self._plant = _plant_for(fom, generator, mu=mu, weights=weights, band=band, pool=pool, moment_tol=moment_tol,
                                 delay=delay)
        # What the latest reduction has left: its points with their moments, and its map from reduced to full states.
        self._latest_problem: Problem | None = None
        self._lift: Callable[[np.ndarray], VectorArray] | None = None

    def __repr__(self) -> str:
        return f'<LSMMReductor of {getattr(self.fom, "name", "samples")}>'

    @property
    def generator(self) -> SignalGenerator:
        """The generator in use. If it is chosen, this is the one behind the latest reduction."""
        return self._plant.points.generator or self._problem.generator

    @property
    def weights(self) -> np.ndarray:
        """The weight of each of `generator.points`, or a real matrix T if a matrix was given."""
        weights = self._problem.matching.weights
        if weights.ndim == 2:
            return weights.copy()
        return weights[point_indices(self.generator).listed]

    @property
    def moments(self) -> np.ndarray:
        """eta_j(s_i) = (-1)^j W^(j)(s_i) / j!, in shape (moments, outputs, inputs).

        They follow `generator.points`, with j running from 0 to `generator.orders[i]` at each.
        """
        return constructions.signed_moments(self._problem)

    @property
    def CPi(self) -> np.ndarray:
        """C Pi, in shape (outputs, nu). With one generator for each input, their blocks stand side by side."""
        return self._problem.matching.CPi.copy()

    @property
    def Pi(self) -> VectorArray:
        """The solution of A Pi + B L = E Pi S. It is kept in factored form, and expanded on each access."""
        system = self._require_system('Pi')
        _, matching, response, moments = self._problem
        nu = matching.form.dim
        check_size(max(system.model.order, nu) * nu, 'Pi', 'use reconstruct, which applies it in factored form')
        return self._as_states_of_fom(response.lift(matching.form, moments.shared, np.eye(nu), exact=True))

    def reduce(self, r: int | None = None, tol: float | None = None, *, poles: Poles = 'optimal', stable: bool = True,
               fit_feedthrough: bool = False, exact: ArrayLike | None = None, passive: bool = False,
               max_gain: float | None = None, norm: Literal['h2', 'hinf'] = 'h2',
               atol: float | None = None) -> LTIModel | InstationaryModel:
        """Return the real model with `r` states that minimizes the index.

        Parameters
        ----------
        r
            The order. With `tol`, the largest order.
        tol
            Take the smallest order found with sqrt(J / J of the zero model) <= tol. For time records, the part of the
            misfit that no order removes does not count.
        poles
            'optimal' minimizes J over the poles too, 'dominant' keeps the model's poles of largest real part, and a
            list prescribes them, conjugates and repetitions included.
        stable
            If `False`, unstable poles are allowed. With chosen points, those of the model are kept exactly. For time
            records, a pole that they allow to be 0 becomes an integrator.
        fit_feedthrough
            If `True`, D is fitted too. Otherwise it is that of the full model, unless that breaks `passive` or
            `max_gain`. An L2 error up to infinite frequency is finite only with the full model's D, which then stays.
        exact
            Points at which the transfer function is matched exactly; `[0]` keeps the DC gain (`[1]` in discrete time).
        passive
            If `True`, the model is positive real.
        max_gain
            A bound on its L2 gain. With 1, a scattering matrix is passive.
        norm
            'hinf' minimizes the largest weighted error in place of the sum of squares, and `tol` is then relative to
            the largest weighted response.
        atol
            As `tol`, for the absolute error in that norm.

        Returns
        -------
        rom
            An `LTIModel`, or with `affine=True` an `InstationaryModel`. :attr:`report` then describes it.

        Examples
        --------
        >>> rom = LSMMReductor(fom).reduce(tol=0.01, exact=[0])
        >>> rom.order, rom.transfer_function.eval_tf(0).real.round(6)
        (3, array([[1.9375]]))
        """
        if self.affine and (passive or max_gain is not None):
            raise LSMMError('With affine=True, the load and the initial state are an input that is no port; drop '
                            'passive= and max_gain=.')
        specification = _parse_specification(self._plant, r, tol=tol, atol=atol, poles=poles, norm=norm,
                                             stable=stable, fit_feedthrough=fit_feedthrough, exact=exact,
                                             passive=passive, max_gain=max_gain)
        rom = self._publish(self._plant.reduce(specification))
        return rom if self._extension is None else self._publish_affine(self._extension, rom)

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return Pi Q u, the full states that the states `u` of the latest reduced model stand for.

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
        5
        """
        self._require_system('reconstruct')
        reduced = parse_reduced_states(u, self.report.order if self.report else None)
        assert self._lift is not None
        full = self._lift(reduced.real)
        if reduced.imag.any():
            full = full + self._lift(reduced.imag) * 1j
        return self._as_states_of_fom(full)

    def index(self, rom: LinearModel) -> float:
        """Return the index of `rom`, over all points, conjugates included.

        Parameters
        ----------
        rom
            Any linear model with the inputs and outputs of the full one.

        Returns
        -------
        J
            The sum of the squared weighted errors.

        Examples
        --------
        >>> reductor.index(fom) < 1e-20 < reductor.index(rom)
        True
        """
        reduced = self._response_of(rom)
        with serial_blas():
            return self._problem.reference().index(reduced)

    def error_bound(self, rom: LinearModel) -> float:
        """Return ||C Pi - H P||_2, the bound of the paper.

        Parameters
        ----------
        rom
            Any linear model with the inputs and outputs of the full one.

        Returns
        -------
        bound
            The spectral norm. It bounds :meth:`rms_gain` wherever that exists.

        Examples
        --------
        >>> reductor.error_bound(rom) < 0.1
        True
        """
        return bounds.error_bound(self._problem, self._response_of(rom))

    def rms_gain(self, rom: LinearModel, *, assume_stable: bool = False) -> float:
        """Return the exact supremum of rms(steady-state error) / rms(omega) over the generator's signals.

        It is refused unless both models are stable and the signals neither decay nor grow.

        Parameters
        ----------
        rom
            Any linear model with the inputs and outputs of the full one.
        assume_stable
            Take a model to be stable if its poles cannot be computed, as those of a `TransferFunction` cannot.

        Returns
        -------
        gain
            The worst-case ratio.

        Examples
        --------
        >>> reductor.rms_gain(rom) <= reductor.error_bound(rom)
        True
        """
        error = self._steady_error_map(rom, assume_stable=assume_stable)
        return bounds.rms_gain(self._problem.matching.form, error)

    def steady_state_error(self, rom: LinearModel, omega0: ArrayLike, t: ArrayLike, *,
                           assume_stable: bool = False) -> np.ndarray:
        """Return (C Pi - H P) omega(t), the output of the full model less that of `rom` once transients have died.

        Parameters
        ----------
        rom
            Any linear model with the inputs and outputs of the full one.
        omega0
            The generator's initial state, in shape (nu,).
        t
            The times, in shape (times,).
        assume_stable
            Take a model to be stable if its poles cannot be computed, as those of a `TransferFunction` cannot.

        Returns
        -------
        error
            In shape (outputs, times).

        Examples
        --------
        >>> reductor.steady_state_error(rom, np.ones(6), [0, 1, 2]).shape
        (1, 3)
        """
        omega0 = self._parse_omega0(omega0)
        times = finite_array(t, 't').ravel()
        error = self._steady_error_map(rom, assume_stable=assume_stable, bounded=False)
        return bounds.steady_state_error(self._problem, error, omega0, times)

    def steady_state_rms(self, rom: LinearModel, omega0: ArrayLike, *, assume_stable: bool = False) -> float:
        """Return the r.m.s. value, over all time, of :meth:`steady_state_error`.

        Parameters
        ----------
        rom
            Any linear model with the inputs and outputs of the full one.
        omega0
            The generator's initial state, in shape (nu,).
        assume_stable
            Take a model to be stable if its poles cannot be computed, as those of a `TransferFunction` cannot.

        Returns
        -------
        rms
            Over all outputs together.

        Examples
        --------
        >>> reductor.steady_state_rms(rom, np.eye(6)[0]) <= reductor.rms_gain(rom)
        True
        """
        error = self._steady_error_map(rom, assume_stable=assume_stable)
        return bounds.rms_value(self._problem.matching.form, error, self._parse_omega0(omega0))

    def parameters(self, rom: LTIModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return admissible (P, Q, Delta) for which the paper's family has the dynamics (F, G) of `rom`.

        Parameters
        ----------
        rom
            An `LTIModel` of order r.

        Returns
        -------
        P, Q, Delta
            In shapes (r, nu), (nu, r) and (nu, inputs).

        Examples
        --------
        >>> P, Q, Delta = reductor.parameters(rom)
        >>> np.allclose(P @ Q, np.eye(2))
        True
        """
        return constructions.parameters(self._problem, self._response_of(rom))

    def placement(self, poles: Poles) -> np.ndarray:
        """Return the Delta that gives S - Delta L these `poles`.

        Rounding can move the eigenvalues of that matrix far; :meth:`surrogate` with `poles=` keeps them.

        Parameters
        ----------
        poles
            A list of nu poles, conjugates included, or 'dominant'.

        Returns
        -------
        Delta
            In shape (nu, inputs).

        Examples
        --------
        >>> reductor.placement(-np.arange(1.0, 7)).shape
        (6, 1)
        """
        return constructions.placement(self._problem, poles)

    def surrogate(self, *, Delta: ArrayLike | None = None, poles: Poles | None = None) -> LTIModel:
        """Return the model (S - Delta L, Delta, C Pi), which matches all moments exactly.

        Parameters
        ----------
        Delta
            In shape (nu, inputs).
        poles
            In place of `Delta`, as for :meth:`placement`. The model then comes in coordinates that keep them.

        Returns
        -------
        surrogate
            An `LTIModel` of order nu.

        Examples
        --------
        >>> reductor.index(reductor.surrogate(poles=-np.arange(1.0, 7))) < 1e-20
        True
        """
        if (Delta is None) == (poles is None):
            raise LSMMError('Give either Delta or poles.')
        if poles is not None:
            points = self._plant.points
            solution = constructions.surrogate_with(self._problem, poles)
            return self._publish(build_and_audit(Split(whole=points, rest=points), solution, Promises()))
        rom = constructions.surrogate(self._problem, self._parse_Delta(Delta))
        family.check_disjoint(rom.poles(), self._problem.matching.jets.points,
                              'S - Delta L shares the eigenvalue {} with S; choose another Delta.')
        return self._publish_member(rom, P=np.eye(rom.order))

    def reduce_family(self, P: ArrayLike, Delta: ArrayLike) -> LTIModel:
        """Return the paper's model (P (S - Delta L) Q, P Delta, C Pi Q), a projection of the surrogate.

        Q is the weighted right inverse of P. An admissibility condition that fails is named in the error.

        Parameters
        ----------
        P
            In shape (r, nu), of full row rank.
        Delta
            In shape (nu, inputs).

        Returns
        -------
        rom
            An `LTIModel` of order r.

        Examples
        --------
        >>> P, _, Delta = reductor.parameters(rom)
        >>> np.allclose(reductor.index(reductor.reduce_family(P, Delta)), reductor.index(rom))
        True
        """
        P = self._parse_P(P)
        rom = constructions.member(self._problem, P, self._parse_Delta(Delta))
        return self._publish_member(rom, P)

    def reduce_relaxed(self, P: ArrayLike) -> LTIModel:
        """Return the minimizer of J subject to F P + G L = P S for the given P, by linear least squares.

        Parameters
        ----------
        P
            In shape (r, nu), of full row rank.

        Returns
        -------
        rom
            An `LTIModel` of order r.

        Examples
        --------
        >>> reductor.reduce_relaxed(reductor.parameters(rom)[0]).order
        2
        """
        P = self._parse_P(P)
        return self._publish_member(constructions.relaxed(self._problem, P), P)

    def reduce_generator(self, P: ArrayLike, Delta: ArrayLike) -> LTIModel:
        """Return the model that matches the moments at the reduced generator (P S Q, L Q) exactly.

        It has the F and G of :meth:`reduce_family`, but another H unless the image of Q is invariant under S.

        Parameters
        ----------
        P
            In shape (r, nu), of full row rank.
        Delta
            In shape (nu, inputs).

        Returns
        -------
        rom
            An `LTIModel` of order r.

        Examples
        --------
        >>> P, _, Delta = reductor.parameters(rom)
        >>> reductor.index(reductor.reduce_generator(P, Delta)) > reductor.index(rom)
        True
        """
        P = self._parse_P(P)
        Delta = self._parse_Delta(Delta)
        system = self._require_system('reduce_generator')
        rom, Pi = constructions.on_reduced_generator(self._problem, system, P, Delta)
        self._publish_member(rom, P)
        self._lift = Pi.lincomb
        return rom

    @property
    def _problem(self) -> Problem:
        """The points and moments of the latest reduction, or before any reduction those that one would start from."""
        return self._latest_problem or self._plant.points.problem

    def _publish(self, reduction: Reduction) -> LTIModel:
        """Make a fitted model the latest one, and return it."""
        rom, solution, figures = reduction
        if isinstance(self._plant, Plant):  # The moments of time records are always those of their detailed fit.
            self._latest_problem = solution.problem
        P = solution.problem.matching.solve_P(solution.model.F, solution.model.G)
        self._make_report(solution.problem, P, iterations=solution.steps, stop=solution.stop,
                          unconstrained_misfit=solution.unconstrained, **figures)
        if isinstance(self.fom, InstationaryModel) and not self.fom.dim_input and not self.affine:
            warn("The model's fixed right-hand side has become the reduced model's input; pass input=1 to its solve "
                 'and output.')
        return tagged(with_delay_and_operating_point_of(self.fom, rom), *ports_of(self.fom))

    def _publish_affine(self, extension: Extension, linear_rom: LTIModel) -> InstationaryModel:
        """Turn the latest model, which is one of the `extension`, into one with a load and an initial state."""
        assert self.report is not None
        assert self._lift is not None
        reduction = affine_model(extension, linear_rom)
        self._affine_reductions.append(reduction)
        self.report = replace(self.report, gain=gain_of_inputs(extension, linear_rom, self.report.gain))
        self._lift = partial(lift_affine_states, extension, reduction.center, self._lift)
        return reduction.model

    def _publish_member(self, rom: LTIModel, P: np.ndarray) -> LTIModel:
        """Make a member of one of the paper's families the latest model, and return it."""
        misfit = self._problem.reference().misfit(SmallModel.of(rom))
        self._make_report(self._problem, P, misfit=misfit, validation=None, iterations=0, stop=POLES_GIVEN)
        return rom

    def _make_report(self, problem: Problem, P: np.ndarray, **figures: Any) -> None:
        """Set :attr:`report`, and the map that :meth:`reconstruct` applies, for a reduced model with this P."""
        response = problem.response
        self._lift = partial(_lift_states, problem, P)
        # Growth is a property of the full model, so it is tested and warned of only once.
        grows = self.report.grows if self.report else _warn_if_growing(problem)
        if response.system is not None:
            warn_of_initial_state(response.system.model, response.system.mu)
        self.report = Report(order=len(P), condition=scaled_condition(P @ problem.matching.T), grows=grows,
                             factorizations=response.factorizations, moment_error=problem.moments.error, **figures)

    def _require_system(self, purpose: str) -> System:
        system = self._plant.points.response.system
        if system is None:
            raise LSMMError(f'{purpose} needs the states of the full model, and a transfer function, a delay model or '
                            'samples offer none; pass a state-space model.')
        return system

    def _as_states_of_fom(self, states: VectorArray) -> VectorArray:
        """The first-order form of a second-order model has positions and velocities, and its user sees the former."""
        return states.blocks[0].copy() if isinstance(self.fom, SecondOrderModel) else states

    def _response_of(self, rom: LinearModel) -> Response:
        full = self._plant.points.response
        rom = next((reduction.linear_rom for reduction in self._affine_reductions if reduction.model is rom), rom)
        return comparable_response(rom, full.D.shape, full.sampling_time, self.mu)

    def _steady_error_map(self, rom: LinearModel, *, assume_stable: bool, bounded: bool = True) -> np.ndarray:
        """C Pi - H P, once it is certain that this maps omega to the steady-state error."""
        reduced = self._response_of(rom)
        bounds.check_steady_state(self._problem, reduced, assume_stable=assume_stable, bounded=bounded)
        return bounds.error_map(self._problem, reduced)

    def _parse_omega0(self, omega0: ArrayLike) -> np.ndarray:
        return shaped_array(omega0, 'omega0', (self._problem.matching.form.dim,))

    def _parse_P(self, P: ArrayLike) -> np.ndarray:
        P = np.atleast_2d(finite_array(P, 'P'))
        nu = self._problem.matching.form.dim
        if P.ndim != 2 or P.shape[1] != nu or not len(P):
            raise LSMMError(f'P has shape {P.shape}; it must have shape (r, {nu}).')
        return P

    def _parse_Delta(self, Delta: ArrayLike | None) -> np.ndarray:
        inputs, nu = self._problem.matching.form.L.shape
        return shaped_array(Delta, 'Delta', (nu, inputs))


def points_of(reductor: LSMMReductor) -> Points:
    """The points of `reductor`, with the moments that it has computed, for comparisons and plots."""
    return reductor._plant.points


def _plant_for(fom: Any, generator: SignalGenerator | None, *, mu: MuLike, weights: Weights,
               band: tuple[float, float] | None, pool: WorkerPool | None, moment_tol: float,
               delay: Delay) -> Plant | RecordPlant:
    """Check the arguments of the constructor, and return the object that reduces this kind of `fom`."""
    tolerance = positive_number(moment_tol, 'moment_tol', zero=True)
    if are_records(fom):
        if generator is not None or mu is not None:
            raise LSMMError('Time records take no generator and no mu=; drop them. A band= selects frequencies.')
        return RecordPlant(parse_records(fom), weights, band, delay)
    refuse_bare_records(fom)
    if delay is not None:
        raise LSMMError('delay= is for time records; drop it.')
    response = response_of(fom, mu, check_pool(pool), tolerance)
    stated_tolerance = None if isinstance(moment_tol, UnstatedFloat) else tolerance
    return Plant(points_for(response, generator, weights, band, stated_tolerance))


def _parse_specification(plant: Plant | RecordPlant, r: int | None, *, tol: float | None, atol: float | None,
                         poles: Poles, norm: str, stable: bool, fit_feedthrough: bool, exact: ArrayLike | None,
                         passive: bool, max_gain: float | None) -> Specification:
    """Check the arguments of :meth:`LSMMReductor.reduce` against each other and against the `full` model."""
    order = None if r is None else positive_integer(r, 'The order r')
    pole_choice = parse_poles(poles, order)
    if norm not in ('h2', 'hinf'):
        raise LSMMError(f"norm must be 'h2' or 'hinf', not {norm!r}.")
    has_tolerance = tol is not None or atol is not None
    if isinstance(pole_choice, np.ndarray):
        if has_tolerance:
            raise LSMMError('Prescribed poles fix the order; drop tol= and atol=.')
        order = int(orders_of(pole_choice)[-1])
    elif order is None and not has_tolerance:
        raise LSMMError('Give the order r or a tolerance tol.')
    elif order is not None and order > MAX_ORDER and pole_choice == 'optimal':
        raise LSMMError(f'Order {order} is above the limit of {MAX_ORDER}; lower it.')

    if isinstance(plant, RecordPlant):
        D = np.zeros(plant.shape)
        sampling_time = 0.0
    else:
        D = plant.points.response.D
        sampling_time = plant.points.response.sampling_time
    exact_points = _parse_exact(exact, sampling_time)
    request = Request(order or 0, stable=stable, feedthrough=fit_feedthrough,
                      exact=exact_points if len(exact_points) else None,
                      limit=parse_limit(passive, max_gain, stable, D))
    tolerances = None
    if has_tolerance:
        tolerances = Tolerances(relative=None if tol is None else positive_number(tol, 'tol'),
                                absolute=None if atol is None else positive_number(atol, 'atol'))
    promises = Promises(stable=stable, exact=exact_points, passive=passive, max_gain=max_gain or np.inf)
    return Specification(request, pole_choice, minimize_peak=norm == 'hinf', tolerances=tolerances, promises=promises)


def _parse_exact(exact: ArrayLike | None, sampling_time: float) -> np.ndarray:
    """The distinct points in `exact`, one of each conjugate pair."""
    points = finite_array(() if exact is None else exact, 'exact', real=False).ravel()
    if sampling_time and (points == 0).any():
        warn('Time is discrete, so exact= holds values of z; to keep the DC gain, pass 1 in place of 0.')
    return group_points(points)[0] if len(points) else points


def _lift_states(problem: Problem, P: np.ndarray, states: np.ndarray) -> VectorArray:
    """Pi Q x for real reduced `states` x, in shape (order, vectors)."""
    omega = problem.matching.right_inverse(P) @ states
    return problem.response.lift(problem.matching.form, problem.moments.shared, omega)


def _warn_if_growing(problem: Problem) -> bool:
    """Warn if the full response grows without bound with frequency, and return whether it does."""
    response = problem.response
    grows = response.grows(problem.matching.jets.points, problem.point_values + response.D)
    if grows:
        warn('The response of the model grows with frequency. That of the reduced model cannot, so it holds only up to '
             'the highest point.')
    return grows
