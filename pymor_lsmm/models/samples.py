"""Samples of a frequency response, as users give them."""

from typing import NamedTuple

from numpy.typing import ArrayLike


class Samples(NamedTuple):
    """Values of a transfer function at complex points. A plain pair `(s, H)` does as well.

    Parameters
    ----------
    s
        The points, in shape (points,); i w for the frequencies w in rad/s.
    H
        In shape (points,) or (points, outputs, inputs).
    sampling_time
        If it is positive, the points are values of z.

    Examples
    --------
    >>> s = 1j * np.linspace(0, 10, 20)
    >>> LSMMReductor(Samples(s, 1 / (s + 2))).reduce(1).poles().real.round(6)
    array([-2.])
    """

    s: ArrayLike
    H: ArrayLike
    sampling_time: float = 0


class NetworkSamples(Samples):
    """Samples of an electrical network. Unlike a named tuple, they can carry the attributes `ports` and `reference`."""
