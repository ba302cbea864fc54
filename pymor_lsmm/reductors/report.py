"""What a reductor tells about its latest reduction."""

from dataclasses import dataclass, fields
from typing import Any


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
    delay
        For time records with `delay=`, the dead time of each input in seconds. The model takes the delayed inputs.
    operating_point
        For a linear model of time records, `(u0, y0)` with one value for each input and output. The plant's output is
        y0 plus the model's response to u - u0.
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
    delay: tuple[float, ...] | None = None
    operating_point: tuple[tuple[float, ...], tuple[float, ...]] | None = None

    def __str__(self) -> str:
        lines = []
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None or value is False:
                continue
            label = field.name.replace('_', ' ')
            lines.append(f'{label:<15} {_field_text(field.name, value)}')
        return '\n'.join(lines)


def _field_text(name: str, value: Any) -> str:
    """The value of the report's field `name`, as it is printed."""
    if name == 'state_range':
        return ', '.join(f'{low:.3g} to {high:.3g}' for low, high in value)
    if name == 'operating_point':
        u0, y0 = value
        return f'u = {_text(u0)}; y = {_text(y0)}'
    return _text(value)


def _text(value: object) -> str:
    """A value or a tuple of values, with four digits of each real number."""
    if isinstance(value, tuple):
        return ', '.join(_text(part) for part in value)
    if isinstance(value, float):
        return f'{value:.4g}'
    return str(value)
