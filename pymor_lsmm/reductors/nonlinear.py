"""Least squares moment matching for nonlinear models."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymor.core.base import BasicObject
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import BilinearModel
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import ParameterSpace
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.polynomials import count_monomials
from pymor_lsmm.aliases import Equilibrium, MuLike, Weights
from pymor_lsmm.errors import (
    LSMMError,
    check_size,
    finite_array,
    format_point,
    parse_mu,
    positive_integer,
    positive_number,
    shaped_array,
    warn,
)
from pymor_lsmm.generators import NonlinearSignalGenerator, SignalGenerator
from pymor_lsmm.linear.points.given import GivenPoints
from pymor_lsmm.linear.points.weights import weight_array, weight_rule
from pymor_lsmm.linear.poles import Poles, orders_of, parse_poles
from pymor_lsmm.linear.response.axis import parse_band
from pymor_lsmm.linear.response.statespace import StateSpaceResponse
from pymor_lsmm.models.foreign import from_nonlinear_io_system, is_nonlinear_io_system
from pymor_lsmm.models.functions import nonlinear_model
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.models.records import Records, are_records, refuse_bare_records
from pymor_lsmm.nonlinear.polynomial.forms import MAX_MIXED_DEGREE
from pymor_lsmm.nonlinear.polynomial.given import covered_band
from pymor_lsmm.nonlinear.reduce import least_order
from pymor_lsmm.nonlinear.response import Moment, NonlinearResponse, parse_states
from pymor_lsmm.nonlinear.results import USUAL_DEGREE, FitOptions, Reduced
from pymor_lsmm.nonlinear.series.constructions import (
    Map,
    admissible_family,
    family_field,
    family_output,
    gradient_bound,
    response_at_rest,
)
from pymor_lsmm.nonlinear.series.model import expand
from pymor_lsmm.nonlinear.sources import ModelSource, OrbitSource
from pymor_lsmm.nonlinear.steady.orbits import SteadyStates
from pymor_lsmm.process import cached_property, obeys_disable_logging
from pymor_lsmm.records.nonlinear import RecordSource, SimulatorSource
from pymor_lsmm.records.simulator import Simulations, Simulator
from pymor_lsmm.records.stretches import parse_records
from pymor_lsmm.reductors.inputs import (
    TrainingInputs,
    UnstatedInt,
    parse_amplitude,
    parse_range,
    parse_reduced_states,
    parse_signals,
    parse_training_inputs,
    refuse_options,
    simulator_range,
    stand_in_generator,
)
from pymor_lsmm.reductors.report import Report
from pymor_lsmm.simulation.bilinear import instationary_of
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.solvers.parallel import check_pool

Source = ModelSource | OrbitSource | RecordSource | SimulatorSource

MAX_DYNAMICS_DEGREE = 7

MAX_DYNAMICS_ORDER = 24
"""The largest order of a model with nonlinear dynamics."""

DYNAMICS_DEGREE = 5
"""The default for the highest degree of the dynamics, except with a generator."""

SAMPLES = 64
"""The default for the largest number of signals."""

MAX_SEARCHED_ORDER = 12
"""The largest order that a tolerance alone can pick."""

_DEGREE = UnstatedInt(USUAL_DEGREE)


class GradientBound(NamedTuple):
    """A true upper `bound` for a supremum, and a lower `estimate` of it from samples."""

    bound: float
    estimate: float


@obeys_disable_logging
class NonlinearLSMMReductor(BasicObject):
    """Reduces M x' = f(x, u), y = h(x, u) by least squares moment matching.

    The moment is h(pi(omega)), where f(pi, l) = M pi' s. For a stable model it is the steady-state output under the
    generator's signals. It is computed as a power series, or from sampled steady states and runs from rest, and kept.

    Parameters
    ----------
    fom
        An `InstationaryModel` with the parameter `input`, or a `BilinearModel`. Or a function `y = simulator(t, u)`,
        with `u` in shape (inputs, times). Or :class:`Records`, one or a list, which need no further arguments. Or
        recorded steady states `(omega, y)`: two arrays with one sample to a column, or two lists of such arrays.
    generator
        The signals. Without one, they are designed for `band`, and `input_range` or `amplitude`.
    band
        `(low, high)` in rad/s, the frequencies of the inputs. With `low` = 0 they include steps.
    amplitude
        The peak of each input, measured from the equilibrium, at which the runs and the reduced model start. With a
        generator it takes the place of `radius`.
    input_range
        In place of `amplitude`: one `(low, high)`, or one for each input. It needs no `equilibrium`. The runs and the
        reduced model start from the model's own initial state, at rest or not.
    mu
        Parameter values.
    equilibrium
        The operating point: a state `x0`, or `(x0, u0)`. The default is the origin, or with `input_range` one that is
        found. Reduced models take and give absolute inputs and outputs.
    weights
        As for :class:`LSMMReductor`. A matrix is the paper's linear tau. They act on the series, not on the fit.
    pool
        A `WorkerPool` over which solves, steady states and runs are spread.
    parameter_space
        With a `band` or `inputs`, fit one model for all these parameter values. It has the parameters of `fom`.
    inputs
        Training inputs of your own, as a list of pairs `(t, u)` like those of :func:`simulate`. The model is run under
        each from its initial state. Alone, they make a reduced model for inputs like these; beside a `band` they are
        added to the designed signals. From three on, some are held out for `report.validation`.

    Attributes
    ----------
    report
        The :class:`Report` of the latest :meth:`reduce`.

    Examples
    --------
    The examples of the methods continue this one.

    >>> fom = nonlinear_model(lambda x, u: u - [[1], [5]] * x - x**3, [[1, 1]], 2, vectorized=True)
    >>> reductor = NonlinearLSMMReductor(fom, SignalGenerator.from_frequencies([1, 2]))
    >>> rom = reductor.reduce(1)
    """

    def __init__(self, fom: InstationaryModel | BilinearModel | Simulator | Records | Sequence[Records] | SteadyStates,
                 generator: SignalGenerator | NonlinearSignalGenerator | None = None, *,
                 band: tuple[float, float] | None = None, amplitude: ArrayLike | None = None, mu: MuLike = None,
                 equilibrium: Equilibrium = None, weights: Weights = None, pool: WorkerPool | None = None,
                 input_range: ArrayLike | None = None, parameter_space: ParameterSpace | None = None,
                 inputs: TrainingInputs | None = None) -> None:
        self.fom = fom
        self.generator = generator
        self.band = parse_band(band, 0)
        self.amplitude = amplitude
        self.mu = mu
        self.equilibrium = equilibrium
        self.pool = pool
        self.input_range = input_range
        self.parameter_space = parameter_space
        self.inputs = inputs
        self.report: Report | None = None
        self._weights = weights
        self._lift: tuple[int, Callable[[np.ndarray], np.ndarray]] | None = None
        self._source = self._parse_source(fom)
        self._response = self._source.response if isinstance(self._source, ModelSource) else None
        if isinstance(self._source, ModelSource | OrbitSource) and weight_rule(weights) is None:
            weight_array(weights, self._source.exosystem.linearization)  # This refuses faulty weights at once.

    def _parse_source(self, fom: Any) -> Source:
        """Tell what kind of source `fom` is, and check that the other arguments suit it."""
        model_options = {'mu': self.mu, 'equilibrium': self.equilibrium, 'parameter_space': self.parameter_space,
                         'inputs': self.inputs}
        signal_options = {'band': self.band, 'amplitude': self.amplitude, 'input_range': self.input_range}
        if are_records(fom):
            refuse_options('Time records', generator=self.generator, **signal_options, weights=self._weights,
                           **model_options)
            return RecordSource(parse_records(fom))
        refuse_bare_records(fom)

        if is_nonlinear_io_system(fom):  # python-control's systems are callable too.
            fom = from_nonlinear_io_system(fom)
        if callable(fom):
            refuse_options('The runs of a simulator', generator=self.generator, **model_options)
            self.generator = parse_signals(None, self.band, self.amplitude, self.input_range, self._weights)
            assert self.band is not None
            lower, upper = simulator_range(self.input_range, self.amplitude)
            return SimulatorSource(Simulations(fom, self.band, lower, upper, check_pool(self.pool)))
        if isinstance(fom, tuple | list):
            refuse_options('Recorded trajectories', **signal_options, **model_options)
            return OrbitSource(fom, parse_signals(self.generator, None, None, None, self._weights))
        return self._model_source(fom)

    def _model_source(self, fom: Any) -> ModelSource:
        if self.inputs is not None:
            refuse_options('Training inputs', generator=self.generator, weights=self._weights)
        only_given = self.inputs is not None and all(
            option is None for option in (self.band, self.amplitude, self.input_range))
        if not only_given:
            self.generator = parse_signals(self.generator, self.band, self.amplitude, self.input_range, self._weights)

        pool = check_pool(self.pool)
        mu = self.mu
        box = None
        if self.parameter_space is not None:
            has_signals = self.band is not None or only_given
            if mu is not None or not has_signals or not isinstance(fom, InstationaryModel):
                raise LSMMError('parameter_space= needs an InstationaryModel and a band or inputs=, and takes no mu=.')
            box = Box.of(self.parameter_space, fom.parameters)
            mu = box.spread(2)[0]  # The center of the box.
        elif isinstance(fom, BilinearModel):
            fom = instationary_of(fom, parse_mu(fom, mu))
            mu = None

        input_count = Equations(fom, mu).inputs
        ends = None if self.input_range is None else parse_range(self.input_range, input_count)
        peaks = None if self.amplitude is None else parse_amplitude(self.amplitude, input_count)
        given = [] if self.inputs is None else parse_training_inputs(self.inputs, input_count)
        if self.generator is None:
            self.generator = stand_in_generator(covered_band(given))
        return ModelSource(fom, mu, self.equilibrium, self.generator, pool, band=self.band, ends=ends, peaks=peaks,
                           box=box, given=given)

    @property
    def _starts_at_initial_state(self) -> bool:
        """Whether the runs start at the model's own initial state, and not at rest at the equilibrium."""
        return self.input_range is not None or (self.inputs is not None and self.amplitude is None)

    def __repr__(self) -> str:
        return f'<NonlinearLSMMReductor of {getattr(self.fom, "name", "records or a simulator")}>'

    @property
    def _full(self) -> NonlinearResponse:
        if self._response is None:
            raise LSMMError('This needs the full model at one parameter value; pass the model, and no space.')
        return self._response

    @property
    def records(self) -> list[Records]:
        """All runs that a simulator has finished so far; none for any other source."""
        if isinstance(self._source, SimulatorSource):
            return list(self._source.simulations.kept.values())
        return []

    @cached_property
    def _linear(self) -> GivenPoints:
        full = self._full
        return GivenPoints(StateSpaceResponse.of(full.linear), full.exosystem.linearization, self._weights, None)

    def _series_degree(self, degree: int) -> int:
        """Check the degree of a series, and that the series fits into memory."""
        degree = positive_integer(degree, 'degree')
        count = count_monomials(self._full.exosystem.dim, degree)
        order = self._full.dynamics.order
        check_size(2 * count * order, f'The {count} monomials of degree up to {degree}, on {order} states,',
                   'lower the degree, or use fewer frequencies')
        return degree

    def moment(self, degree: int) -> Moment:
        """Return the power series of the moment h(pi(omega)).

        Parameters
        ----------
        degree
            The highest degree of the series.

        Returns
        -------
        moment
            A function from omega in shape (nu, k) to the outputs in shape (outputs, k).

        Examples
        --------
        >>> reductor.moment(3)(np.zeros((4, 2)))
        array([[0., 0.]])
        """
        return self._full.moment(self._series_degree(degree))

    def residual(self, degree: int, omega: ArrayLike) -> np.ndarray:
        """Return the residual of f(pi, l) = M pi' s at the columns of `omega`, for the series up to `degree`.

        It is solved for with the linearization and taken relative to the linear part of pi. So it estimates the
        relative error of the states, and nears 1 where the series has lost its meaning.

        Parameters
        ----------
        degree
            The highest degree of the series.
        omega
            The generator's states, in shape (nu, k).

        Returns
        -------
        residual
            In shape (k,).

        Examples
        --------
        >>> reductor.residual(3, np.full((4, 1), 0.1)) < 1e-3
        array([ True])
        """
        degree = self._series_degree(degree)
        omega = parse_states(omega, self._full.exosystem.dim)
        return self._full.series.residual(degree, omega)

    def reach(self, degree: int, *, tol: float = 0.01) -> float:
        """Return the amplitude ||omega|| up to which the series errs by less than about `tol`, in sampled directions.

        Both :meth:`residual` and the error that it implies for the outputs count. The order r plays no part.

        Parameters
        ----------
        degree
            The highest degree of the series.
        tol
            The relative error that is allowed.

        Returns
        -------
        radius
            The largest norm of omega.

        Examples
        --------
        >>> reductor.reach(1) < reductor.reach(3)
        True
        """
        degree = self._series_degree(degree)
        tol = positive_number(tol, 'tol')
        self._warn_if_unstable('the series describes an orbit that the model leaves')
        return self._full.reach(degree, tol)

    def _warn_if_unstable(self, consequence: str) -> bool:
        """Warn of the `consequence` if the equilibrium is unstable, and return whether it is."""
        pole = self._full.linear.unstable_pole
        if pole is not None:
            warn(f'The equilibrium is not stable (pole {format_point(pole)}), so {consequence}; choose a stable '
                 'equilibrium=.')
        return pole is not None

    def steady_state(self, omega0: ArrayLike, t: ArrayLike) -> np.ndarray:
        """Return the model's true steady-state output under one of the generator's signals.

        Parameters
        ----------
        omega0
            The generator's initial state, in shape (nu,).
        t
            The times, in shape (times,).

        Returns
        -------
        y
            In shape (outputs, times).

        Examples
        --------
        >>> y = reductor.steady_state([1, 0, 0, 0], [0, 2 * np.pi])
        >>> np.allclose(y[:, 0], y[:, 1])
        True
        """
        return self._steady_state(self._full, omega0, t)

    def _steady_state(self, response: NonlinearResponse, omega0: ArrayLike, t: ArrayLike) -> np.ndarray:
        omega0 = shaped_array(omega0, 'omega0', (response.exosystem.dim,))
        times = finite_array(t, 't').ravel()
        if not len(times):
            raise LSMMError('t is empty; give at least one time.')
        return response.steady.orbit(omega0, times).y + response.dynamics.y0[:, None]

    def reduce(self, r: int | None = None, *, degree: int = _DEGREE, poles: Poles = 'optimal', stable: bool = True,
               radius: float | None = None, samples: int = SAMPLES, regularization: float = 0,
               dynamics_degree: int | None = None, tol: float | None = None) -> InstationaryModel:
        """Return the model xi' = phi(xi, u), psi = kappa(xi) with `r` states and polynomials phi and kappa.

        With `input_range` or `inputs`, or if the full output depends on u, kappa may depend on u too.

        Parameters
        ----------
        r, poles, stable
            As for :meth:`LSMMReductor.reduce`. Poles are those at the equilibrium. Of the fits, only that to time
            records takes `stable=False`, which allows integrators.
        degree
            Of kappa. For polynomial dynamics or an `amplitude`, the highest that the fit may pick. Unless it is
            stated, that is 15 on a band for a full model whose output is nonlinear.
        radius
            Fit the model to true steady states and runs from rest, with ||omega(0)|| <= radius. With neither this nor
            an `amplitude`, the result is the paper's kappa(xi) = h(pi(Q xi)), with the optimal poles for the
            linearization. Recorded trajectories are always fitted.
        samples
            The largest number of designed signals. Up to a quarter of them is held out for `report.validation`. On a
            band, the fit to a model begins with about 20, and adds more only while they help. Above 2,000 states, a
            model gets fewer of both, down to half as many.
        regularization
            The weight, in the fit, of the mean square of the output's nonlinear part.
        dynamics_degree
            The highest degree of phi that the fit may pick. By default 5 on a `band`, and 1 with a generator.
        tol
            For a fit, take the least order found whose validation is at most `tol`. `r` is then the largest order.

        Returns
        -------
        rom
            An `InstationaryModel`, which :attr:`report` then describes.

        Examples
        --------
        >>> t = np.linspace(0, 5, 26)
        >>> reductor = NonlinearLSMMReductor(fom, inputs=[(t, 0.2), (t, 0.5), (t, 1)])
        >>> rom = reductor.reduce(1, dynamics_degree=3, degree=1)
        >>> reductor.report.validation < 0.05
        True
        """
        r = None if r is None else positive_integer(r, 'The order r')
        pole_choice = parse_poles(poles, r)
        tol = None if tol is None else positive_number(tol, 'tol')
        order = _highest_order(r, tol, pole_choice)

        uses_generator = self.band is None and self.inputs is None and not isinstance(self._source, RecordSource)
        degree_is_free = isinstance(degree, UnstatedInt) and not uses_generator
        degree = positive_integer(degree, 'degree')
        count_monomials(order, degree)  # This refuses too many.
        regularization = positive_number(regularization, 'regularization', zero=True)
        if dynamics_degree is None:
            dynamics_degree = 1 if uses_generator else DYNAMICS_DEGREE
        dynamics_degree = positive_integer(dynamics_degree, 'dynamics_degree')

        has_size = radius is not None or self.amplitude is not None
        if isinstance(self._source, ModelSource) and uses_generator and not has_size:
            if regularization or dynamics_degree > 1 or tol:
                raise LSMMError('regularization, dynamics_degree and tol act on a fit; pass radius= too, or drop them.')
            self._series_degree(degree)
            with self._full.linear.direct.keeping():
                return self._accept(expand(self._full, self._linear, order, degree, pole_choice, stable))

        options = FitOptions(order, degree=None if degree_is_free else degree, dynamics_degree=dynamics_degree,
                             poles=None, samples=positive_integer(samples, 'samples'), regularization=regularization,
                             feedthrough=self._starts_at_initial_state, stable=stable)
        self._check_fit(options, radius, stable=stable)
        radius = np.inf if radius is None else positive_number(radius, 'radius')
        fits = self._source.fits(radius, pole_choice, options)
        options = options._replace(poles=fits.poles)
        if tol is None:
            return self._accept(fits.fit(options))
        return self._accept(least_order(fits.fit, options, fits.orders, tol, capped=r is not None))

    def _check_fit(self, options: FitOptions, radius: float | None, *, stable: bool) -> None:
        """Refuse arguments of :meth:`reduce` that no fit can honour."""
        if not stable and not isinstance(self._source, RecordSource):
            raise LSMMError('An unstable model has no steady state to fit; drop stable=False.')
        is_too_large = options.dynamics_degree > 1 and options.order > MAX_DYNAMICS_ORDER
        if options.dynamics_degree > MAX_DYNAMICS_DEGREE or is_too_large:
            raise LSMMError(f'Polynomial dynamics are limited to degree {MAX_DYNAMICS_DEGREE} and order '
                            f'{MAX_DYNAMICS_ORDER}; lower them.')
        if self.parameter_space is not None and options.dynamics_degree == 1:
            raise LSMMError('The parameters count in the degree of the dynamics; raise dynamics_degree to 2 or more.')
        if radius is not None and isinstance(self._source, ModelSource):
            sizes = {'amplitude': self.amplitude, 'input_range': self.input_range, 'inputs': self.inputs}
            for name, value in sizes.items():
                if value is not None:
                    raise LSMMError(f'{name}= and radius= both set the size of the inputs; drop one of them.')

    def _accept(self, reduced: Reduced) -> InstationaryModel:
        """Make `reduced` the latest result, and return it as a pyMOR model."""
        response = self._response
        figures: dict[str, Any] = {'factorizations': response.factorizations if response else 0}
        self.report = Report(**figures | reduced.report)
        self._lift = reduced.output.source.dim, reduced.lift
        if response and not self._starts_at_initial_state and response.dynamics.starts_elsewhere():
            warn('The model has an initial state other than the equilibrium, but the reduced model starts at rest; '
                 'drive it there by an input, make that state the equilibrium=, or pass band= and input_range=.')
        return reduced.model(**self._source.time_options)

    def reduce_family(self, p: Map | None, delta: Map, *, q: Map | None = None, degree: int = 3,
                      radius: float | None = None) -> InstationaryModel:
        """Return the paper's model xi' = phi(xi) + gamma(xi) u, psi = h(pi(q(xi))).

        Here phi = p' (s - delta l) and gamma = p' delta, both at omega = q(xi). An admissibility condition that fails
        is named in the error.

        Parameters
        ----------
        p
            A function of omega, or a matrix P. `None` is the identity, which gives the exact matching family.
        delta
            A function of omega, or a constant, of shape (nu, inputs).
        q
            A right inverse of p: a function of xi, or a matrix. For a matrix P it follows from the weights.
        degree
            Of the series that stands for h(pi).
        radius
            The amplitude ||omega|| at which admissibility is checked. By default the series' reach, or 1 if less.

        Returns
        -------
        rom
            An `InstationaryModel` that holds these functions.

        Examples
        --------
        >>> reductor.reduce_family(None, np.ones((4, 1))).order
        4
        """
        full = self._full
        moment = self.moment(degree)
        family, order = admissible_family(full, p, q, delta, degree, radius,
                                          lambda P: self._linear.problem.matching.right_inverse(P))
        self.report = None

        def lift(xi: np.ndarray) -> np.ndarray:
            omega = np.column_stack([family.q(state) for state in xi.T])
            return full.states(degree, omega)

        self._lift = order, lift
        u0 = full.dynamics.u0
        return nonlinear_model(partial(family_field, family, u0), partial(family_output, family.q, moment), order,
                               dim_input=len(u0), **self._source.time_options)

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return the full states for the states `u` of the latest reduced model.

        They are the series pi(q(xi)), or after a fit the polynomial in xi that fits the states of the runs.

        Parameters
        ----------
        u
            A `VectorArray` of reduced states.

        Returns
        -------
        states
            A `VectorArray` with as many full states.

        Examples
        --------
        >>> reductor.reconstruct(rom.solution_space.zeros()).dim
        2
        """
        dynamics = self._full.dynamics
        order, lift = self._lift or (None, np.asarray)  # Without a reduced model, the next line raises an error.
        return dynamics.space.from_numpy(lift(parse_reduced_states(u, order)) + dynamics.x0[:, None])

    def _comparable(self, rom: InstationaryModel) -> NonlinearResponse:
        """The response of `rom` to the generator, after a check that it has the outputs of the full model."""
        dynamics = self._full.dynamics
        reduced = response_at_rest(rom, self.mu, dynamics.u0, self._full.exosystem)
        if rom.dim_output != dynamics.outputs:
            raise LSMMError(f'rom has {rom.dim_output} outputs; it must have {dynamics.outputs}, like the full model.')
        return reduced

    def steady_state_error(self, rom: InstationaryModel, omega0: ArrayLike, t: ArrayLike) -> np.ndarray:
        """Return the true steady-state output of the model less that of `rom`.

        Parameters
        ----------
        rom
            An `InstationaryModel` with the inputs and outputs of the full one.
        omega0
            The generator's initial state, in shape (nu,).
        t
            The times, in shape (times,).

        Returns
        -------
        error
            In shape (outputs, times).

        Examples
        --------
        >>> reductor.steady_state_error(rom, [0.1, 0, 0, 0], [0, 1, 2]).shape
        (1, 3)
        """
        reduced = self._comparable(rom)
        return self.steady_state(omega0, t) - self._steady_state(reduced, omega0, t)

    def error_bound(self, rom: InstationaryModel, radius: float, *, degree: int | None = None) -> GradientBound:
        """Bound the norm of the Jacobian of the difference of both moments, on the ball ||omega|| <= radius.

        As far as the series stand for the moments, this bounds rms(steady-state error) / rms(omega) for signals that
        stay in the ball.

        Parameters
        ----------
        rom
            An `InstationaryModel` with the inputs and outputs of the full one.
        radius
            Of the ball.
        degree
            Of both series. By default that of the output of `rom`, and on a band at most 5.

        Returns
        -------
        bound, estimate
            A true upper bound of the supremum for the series, and a lower one from samples.

        Examples
        --------
        >>> bound, estimate = reductor.error_bound(rom, 0.1)
        >>> estimate <= bound
        True
        """
        reduced = self._comparable(rom)
        radius = positive_number(radius, 'radius')
        if degree is None:
            output_degree: int = getattr(rom.output_functional, 'degree', USUAL_DEGREE)
            degree = min(output_degree, MAX_MIXED_DEGREE) if self.band or self.inputs else output_degree
        degree = self._series_degree(degree)
        bound, estimate = gradient_bound(self._full, reduced, degree, radius)
        if self._warn_if_unstable('there is no steady state, and no bound on its error'):
            return GradientBound(np.inf, estimate)
        reach = self._full.reach(degree, 0.1)
        if radius > reach:
            warn(f'The series of degree {degree} holds only up to an amplitude of about {reach:.2g}, so at radius '
                 f'{radius:g} this bounds the series but not the true error; see steady_state_error.')
        return GradientBound(bound, estimate)


def source_of(reductor: NonlinearLSMMReductor) -> Source:
    """What `reductor` fits its models to. Through it, other methods can share the runs of the full model."""
    return reductor._source


def _highest_order(r: int | None, tol: float | None, pole_choice: str | np.ndarray) -> int:
    """The order of the model, or with `tol` the highest order that may be tried."""
    poles_are_listed = not isinstance(pole_choice, str)
    if tol is not None and (poles_are_listed or pole_choice != 'optimal'):
        raise LSMMError("tol= searches the order with poles='optimal'; drop one of the two.")
    if r is not None:
        return r
    if tol is not None:
        return MAX_SEARCHED_ORDER
    if not poles_are_listed:
        raise LSMMError('Give the order r, or for a fit a tolerance tol.')
    return int(orders_of(np.asarray(pole_choice))[-1])
