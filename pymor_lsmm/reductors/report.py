"""What a reductor tells about its latest reduction."""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Report:
    """Figures of the latest reduction. Those that do not apply are `None`.

    Attributes
    ----------
    order
        The number of states.
    misfit
        The error that was minimized, relative to that of the zero model: sqrt(J / J_0).
    validation
        The same measure on points or signals that took no part in the fit.
    iterations
        The steps of the least squares descents that led to the model, those from other starts included.
    stop
        Why it stopped: 'converged', 'exact fit', 'step limit', 'tolerance met' or 'poles given'.
    condition
        The condition number of P T with its rows scaled to norm 1.
    factorizations
        The factorizations of sE - A that the reductor has made for moments so far.
    moment_error
        The estimated relative error of the moments; 0 if all come from direct solves.
    grows
        Whether the full model's response was found to grow without bound with frequency.
    state_range
        For a nonlinear fit, the least and the greatest value of each reduced state that it covered.
    output_validation
        For a nonlinear fit or time records, the validation error of each output. `validation` is the largest.
    degrees
        For a nonlinear model, the degrees of its dynamics and of its output.
    gain
        The largest gain of a linear reduced model, over all frequencies.
    unconstrained_misfit
        With `passive` or `max_gain`, the misfit without them.
    peak_error
        The largest weighted spectral norm of the error, on the band or at the given points. It is absolute.
    noise
        For time records, how much of `validation` looks like white noise, if they are sampled finely enough to tell.
    """

    order: int
    misfit: float
    validation: float | None
    iterations: int
    stop: str
    condition: float
    factorizations: int
    moment_error: float
    grows: bool = False
    state_range: tuple[tuple[float, float], ...] | None = None
    output_validation: tuple[float, ...] | None = None
    degrees: tuple[int, int] | None = None
    gain: float | None = None
    unconstrained_misfit: float | None = None
    peak_error: float | None = None
    noise: float | None = None

    def __str__(self) -> str:
        def text(value: object) -> str:
            if isinstance(value, tuple):
                return ', '.join('{:.3g} to {:.3g}'.format(*part) if isinstance(part, tuple) else text(part)
                                 for part in value)
            return f'{value:.4g}' if isinstance(value, float) else str(value)

        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return '\n'.join(f'{name.replace("_", " "):<15} {text(value)}' for name, value in values.items()
                         if value is not None and value is not False)
