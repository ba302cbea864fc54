"""Type aliases for the kinds of arguments that many modules share."""

from collections.abc import Callable, Mapping
from typing import Literal, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sps
from numpy.typing import ArrayLike
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LinearDelayModel, LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray


class ForeignSystem(Protocol):
    """A system of SciPy or python-control."""

    @property
    def dt(self) -> float | None: ...


Matrix: TypeAlias = np.ndarray | sps.sparray | sps.spmatrix
MatrixLike: TypeAlias = Matrix | ArrayLike
Variables: TypeAlias = dict[str, Matrix]
"""The matrices in a file, by name."""

StateSpaceModel: TypeAlias = LTIModel | SecondOrderModel
LinearModel: TypeAlias = (StateSpaceModel | LinearDelayModel | InstationaryModel | TransferFunction | ForeignSystem
                          | tuple[ArrayLike, ArrayLike] | tuple[ArrayLike, ArrayLike, float])
"""Anything that has a transfer function. A tuple holds its samples, as (s, H) or (s, H, sampling_time)."""

MuLike: TypeAlias = Mu | Mapping[str, ArrayLike] | ArrayLike | None
Weights: TypeAlias = ArrayLike | Callable[[complex], complex] | Literal['relative'] | None
Equilibrium: TypeAlias = VectorArray | ArrayLike | tuple[VectorArray | ArrayLike, ArrayLike] | None
