"""Least squares moment matching for linear models."""

from collections.abc import Sequence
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
from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.aliases import LinearModel, MuLike, Weights
from pymor_lsmm.errors import LSMMError, check_size, finite_array, positive_integer, positive_number, shaped_array, warn
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear import orders
from pymor_lsmm.linear.audit import Audit, Promises
from pymor_lsmm.linear.building import parse_reduced_states, warn_of_initial_state
from pymor_lsmm.linear.fit.matching import Matching
from pymor_lsmm.linear.paper import bounds, constructions, family
from pymor_lsmm.linear.paper.assessment import error_moments, standard_form, steady_error_map
from pymor_lsmm.linear.points.point_sets import points_for
from pymor_lsmm.linear.poles import Poles, orders_of, parse_poles
from pymor_lsmm.linear.problems import Problem, Request, zero_error
from pymor_lsmm.linear.properties import parse_limit
from pymor_lsmm.linear.reduce import Planner, Result, audited
from pymor_lsmm.linear.reference import table_of
from pymor_lsmm.linear.response.adapters import response_of
from pymor_lsmm.linear.response.responses import MOMENT_TOL, Response
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.models.networks import ports_of, tagged
from pymor_lsmm.models.records import Records, are_records
from pymor_lsmm.process import cached_property, obeys_disable_logging
from pymor_lsmm.records.reduce import RecordPlanner
from pymor_lsmm.records.stretches import parse_records
from pymor_lsmm.reductors.inputs import UnstatedFloat, generator_or_mu
from pymor_lsmm.reductors.report import Report
from pymor_lsmm.solvers.pool import check_pool

_MOMENT_TOL = UnstatedFloat(MOMENT_TOL)


@obeys_disable_logging
class LSMMReductor(BasicObject):
    """Reduces a linear model by least squares moment matching.

    The reduced model minimizes the index

        J = sum_i sum_j w_i^2 ||eta_j(s_i) - eta_j^rom(s_i)||_F^2 = ||(C Pi - H P) T||_F^2

    over the moments eta_j at the generator's points s_i, where A Pi + B L = E Pi S and F P + G L = P S. The moments
    are computed on first use and kept, so further orders cost no solves, except to refine chosen points.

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
        point gets its own factorization. Unless it is stated, chosen points on a large model are only made far more
        accurate than the reduced model is.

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
                 moment_tol: float = _MOMENT_TOL) -> None:
        generator, mu = generator_or_mu(fom, generator, mu)
        self.fom, self.mu, self.band, self.pool, self.moment_tol = fom, mu, band, pool, moment_tol
        self.report: Report | None = None
        tolerance = positive_number(moment_tol, 'moment_tol', zero=True)
        self._planner: Planner | RecordPlanner
        if not are_records(fom):
            response = response_of(fom, mu, check_pool(pool), tolerance)
            stated = None if isinstance(moment_tol, UnstatedFloat) else tolerance
            self._planner = Planner(points_for(response, generator, weights, band, stated), weights)
        elif generator is mu is None:
            self._planner = RecordPlanner(parse_records(fom), weights, band)
        else:
            raise LSMMError('Time records take no generator and no mu=; drop them. A band= selects frequencies.')
        self._points = self._planner.points
        self._latest: Problem | None = None

    def __repr__(self) -> str:
        return f'<LSMMReductor of {getattr(self.fom, "name", "samples")}>'

    @property
    def _problem(self) -> Problem:
        return self._latest or self._points.problem

    @property
    def _response(self) -> Response:
        return self._problem.response

    @property
    def _matching(self) -> Matching:
        return self._problem.matching

    @property
    def generator(self) -> SignalGenerator:
        """The generator in use. If it is chosen, this is the one behind the latest reduction."""
        return getattr(self._points, 'generator', None) or self._problem.generator

    @property
    def weights(self) -> np.ndarray:
        """The weight of each of `generator.points`, or a real matrix T if a matrix was given."""
        weights = self._matching.weights
        return weights[self.generator._group] if weights.ndim == 1 else weights.copy()

    @property
    def moments(self) -> np.ndarray:
        """eta_j(s_i) = (-1)^j W^(j)(s_i) / j!, in shape (moments, outputs, inputs).

        They follow `generator.points`, with j running from 0 to `generator.orders[i]` at each.
        """
        return constructions.signed_moments(self._problem)

    @property
    def CPi(self) -> np.ndarray:
        """C Pi, in shape (outputs, nu). With one generator for each input, their blocks stand side by side."""
        return self._matching.CPi.copy()

    @property
    def Pi(self) -> VectorArray:
        """The solution of A Pi + B L = E Pi S. It is kept in factored form, and expanded on each access."""
        system, form = self._system('Pi'), self._matching.form
        check_size(max(system.model.order, form.dim) * form.dim, 'Pi',
                   'use reconstruct, which applies it in factored form')
        return self._model_states(self._response.lift(form, self._problem.moments.shared, np.eye(form.dim), exact=True))

    def reduce(self, r: int | None = None, tol: float | None = None, *, poles: Poles = 'optimal', stable: bool = True,
               fit_feedthrough: bool = False, exact: ArrayLike | None = None, passive: bool = False,
               max_gain: float | None = None, norm: Literal['h2', 'hinf'] = 'h2',
               atol: float | None = None) -> LTIModel:
        """Return the real model with `r` states that minimizes the index.

        Parameters
        ----------
        r
            The order. With `tol`, the largest order.
        tol
            Take the smallest order found with sqrt(J / J of the zero model) <= tol.
        poles
            'optimal' minimizes J over the poles too, 'dominant' keeps the model's poles of largest real part, and a
            list prescribes them, conjugates and repetitions included.
        stable
            If `False`, unstable poles are allowed. With chosen points, those of the model are kept exactly.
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
            An `LTIModel`, which :attr:`report` then describes.

        Examples
        --------
        >>> rom = LSMMReductor(fom).reduce(tol=0.01, exact=[0])
        >>> rom.order, rom.transfer_function.eval_tf(0).real.round(6)
        (3, array([[1.9375]]))
        """
        r = None if r is None else positive_integer(r, 'The order r')
        choice = parse_poles(poles, r)
        if norm not in ('h2', 'hinf'):
            raise LSMMError(f"norm must be 'h2' or 'hinf', not {norm!r}.")
        if isinstance(choice, np.ndarray):
            if tol is not None or atol is not None:
                raise LSMMError('Prescribed poles fix the order; drop tol= and atol=.')
            r = int(orders_of(choice)[-1])
        elif r is None and tol is None and atol is None:
            raise LSMMError('Give the order r or a tolerance tol.')
        elif r is not None and r > orders.MAX_ORDER and choice == 'optimal':
            raise LSMMError(f'Order {r} is above the limit of {orders.MAX_ORDER}; lower it.')
        points = finite_array(() if exact is None else exact, 'exact', real=False).ravel()
        if self._points.response.sampling_time and (points == 0).any():
            warn('Time is discrete, so exact= holds values of z; to keep the DC gain, pass 1 in place of 0.')
        request = Request(r or 0, None, stable, fit_feedthrough, group_points(points)[0] if points.size else None,
                          limit=parse_limit(passive, max_gain, stable, self._points.response.D))
        tolerances = orders.Tolerances(*(None if value is None else positive_number(value, name)
                                         for name, value in (('tol', tol), ('atol', atol))))
        promises = Promises(stable, points[:0] if request.exact is None else request.exact, passive, max_gain or np.inf)
        return self._accept(self._planner.reduce(request, choice, norm == 'hinf', tolerances, promises))

    def _accept(self, result: Result) -> LTIModel:
        rom, solution, figures = result
        self._latest = solution.problem
        self._record(self._matching.solve_P(*solution.model[:2]), iterations=solution.steps, stop=solution.stop,
                     unconstrained_misfit=solution.unconstrained, **figures)
        if isinstance(self.fom, InstationaryModel) and not self.fom.dim_input:
            warn("The model's fixed right-hand side has become the reduced model's input; pass input=1 to its solve "
                 'and output.')
        return tagged(rom, *ports_of(self.fom))

    def _record(self, P: np.ndarray, **figures: Any) -> None:
        """Make the report, and remember what :meth:`reconstruct` needs."""
        (_, matching, response, moments), system = self._problem, self._response.system
        self._lift = lambda u: response.lift(matching.form, moments.shared, matching.right_inverse(P) @ u)
        grows = self._grows
        if system:
            warn_of_initial_state(system.model, system.mu)
        self.report = Report(order=len(P), condition=scaled_condition(P @ matching.T), grows=grows,
                             factorizations=response.factorizations, moment_error=moments.error, **figures)

    @cached_property
    def _grows(self) -> bool:
        jets = self._matching.jets
        grows = self._response.grows(jets.points, self._matching.values[jets.heads] + self._response.D)
        if grows:
            warn('The response of the model grows with frequency. That of the reduced model cannot, so it holds only '
                 'up to the highest point.')
        return grows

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
        self._system('reconstruct')
        states = parse_reduced_states(u, self.report.order if self.report else None)
        full = self._lift(states.real)
        return self._model_states(full + self._lift(states.imag) * 1j if states.imag.any() else full)

    def _system(self, purpose: str) -> System:
        if self._points.response.system is None:
            raise LSMMError(f'{purpose} needs the states of the full model, and a transfer function, a delay model or '
                            'samples offer none; pass a state-space model.')
        return self._points.response.system

    def _model_states(self, states: VectorArray) -> VectorArray:
        return states.blocks[0].copy() if isinstance(self.fom, SecondOrderModel) else states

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
        return self._matching.index(error_moments(self._response, self._matching, rom, self.mu)[0])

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
        error = error_moments(self._response, self._matching, rom, self.mu)[0]
        return float(np.linalg.norm(self._matching.form.assemble(error), 2))

    def rms_gain(self, rom: LinearModel, *, assume_stable: bool = False) -> float:
        """Return the exact supremum of rms(steady-state error) / rms(omega) over the generator's signals.

        It is refused unless both models are stable and the signals neither decay nor grow.

        Parameters
        ----------
        rom
            Any linear model with the inputs and outputs of the full one.
        assume_stable
            Vouches for a model whose poles cannot be computed, such as a `TransferFunction`.

        Returns
        -------
        gain
            The worst-case ratio.

        Examples
        --------
        >>> reductor.rms_gain(rom) <= reductor.error_bound(rom)
        True
        """
        error = steady_error_map(self._response, self._matching, rom, self.mu, assume_stable)
        return bounds.rms_gain(self._matching.form, error)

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
            Vouches for a model whose poles cannot be computed, such as a `TransferFunction`.

        Returns
        -------
        error
            In shape (outputs, times).

        Examples
        --------
        >>> reductor.steady_state_error(rom, np.ones(6), [0, 1, 2]).shape
        (1, 3)
        """
        form, step = self._matching.form, self._response.sampling_time
        omega0, times = shaped_array(omega0, 'omega0', (form.dim,)), finite_array(t, 't').ravel()
        if step:
            if np.abs(times / step - np.round(times / step)).max(initial=0) > SQUARED or (times < 0).any():
                raise LSMMError(f't must hold non-negative multiples of the sampling time {step:g}.')
            times = np.round(times / step)
        error = steady_error_map(self._response, self._matching, rom, self.mu, assume_stable, bounded=False)
        return error @ form.trajectory(omega0, times, step > 0)

    def steady_state_rms(self, rom: LinearModel, omega0: ArrayLike, *, assume_stable: bool = False) -> float:
        """Return the r.m.s. value, over all time, of :meth:`steady_state_error`.

        Parameters
        ----------
        rom
            Any linear model with the inputs and outputs of the full one.
        omega0
            The generator's initial state, in shape (nu,).
        assume_stable
            Vouches for a model whose poles cannot be computed, such as a `TransferFunction`.

        Returns
        -------
        rms
            Over all outputs together.

        Examples
        --------
        >>> reductor.steady_state_rms(rom, np.eye(6)[0]) <= reductor.rms_gain(rom)
        True
        """
        form = self._matching.form
        error = steady_error_map(self._response, self._matching, rom, self.mu, assume_stable)
        return bounds.rms_value(form, error, shaped_array(omega0, 'omega0', (form.dim,)))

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
        F, G = standard_form(rom, self._response, self.mu)
        P = family.solve_P(self._matching, F, G)
        Q = self._matching.right_inverse(P)
        return P, Q, Q @ G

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
            return self._accept(audited(self._points, constructions.surrogate_with(self._problem, poles), Promises()))
        rom = constructions.surrogate(self._problem, self._parse_Delta(Delta))
        family.check_disjoint(rom.poles(), self._matching.jets.points,
                              'S - Delta L shares the eigenvalue {} with S; choose another Delta.')
        return self._accept_member(rom, np.eye(rom.order))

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
        return self._accept_member(constructions.member(self._problem, P, self._parse_Delta(Delta)), P)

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
        return self._accept_member(constructions.relaxed(self._problem, P), P)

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
        P, Delta, system = self._parse_P(P), self._parse_Delta(Delta), self._system('reduce_generator')
        rom, Pi = constructions.on_reduced_generator(self._problem, system, P, Delta)
        self._accept_member(rom, P)
        self._lift = Pi.lincomb
        return rom

    def _accept_member(self, rom: LTIModel, P: np.ndarray) -> LTIModel:
        table = table_of(self._problem, zero_error(self._response, self._matching))
        self._record(P, misfit=Audit(rom).misfit(table), validation=None, iterations=0, stop='poles given')
        return rom

    def _parse_P(self, P: ArrayLike) -> np.ndarray:
        P, dim = np.atleast_2d(finite_array(P, 'P')), self._matching.form.dim
        if P.ndim != 2 or P.shape[1] != dim or not len(P):
            raise LSMMError(f'P has shape {P.shape}; it must have shape (r, {dim}).')
        return P

    def _parse_Delta(self, Delta: ArrayLike | None) -> np.ndarray:
        return shaped_array(Delta, 'Delta', self._matching.form.L.shape[::-1])
