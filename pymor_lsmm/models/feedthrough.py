"""An `InstationaryModel` whose output may depend on an input that varies in time."""

from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu


class FeedthroughModel(InstationaryModel):
    """pyMOR hands the output functional all states at once, without their times. This one gives each its own."""

    def _compute(self, quantities: set[str], data: dict[str, Any], mu: Mu | None = None) -> None:
        if 'output' in quantities and mu is not None and mu.has_time_dependent_values:
            self._compute_required_quantities({'solution'}, data, mu)
            states = data['solution']
            times = np.linspace(0, self.T, len(states))
            outputs = [self.output_functional.apply(states[k], mu=mu.at_time(t)) for k, t in enumerate(times)]
            data['output'] = np.hstack([output.to_numpy() for output in outputs])
            quantities -= {'output', 'solution'}
        super()._compute(quantities, data, mu=mu)


def instationary_model(output_functional: Operator, **arguments: object) -> InstationaryModel:
    """A stock `InstationaryModel`, unless its output depends on the input."""
    kind = FeedthroughModel if 'input' in output_functional.parameters else InstationaryModel
    return kind(output_functional=output_functional, **arguments)
