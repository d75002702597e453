"""Scale up the components that set a few cells apart.

The component of a rare type has little variance, so the few large components drown it, and the
type's cells find neighbours among other types. Such a component has heavy tails. Those of noise,
of a continuum and of batches do not, and scaling them up would disorder a trajectory. So each
component is multiplied by

    (the first component's variance / its variance) ^ power,

where the power rises from 0 with the kurtosis of its scores.
"""

import numpy as np

from ..types import Floats

# The power is 0 up to the kurtosis of a normal distribution. It is largest from the kurtosis of a
# component in which 1% of the cells lie about five standard deviations out.
_KURTOSIS = (3.0, 7.0)
# A power of 0.5 would give the component the variance of the first. More than this found few more
# rare types, and made neighbours worse in small data sets.
_LARGEST_POWER = 0.2


def rare_component_weights(scores: Floats, variance: Floats) -> Floats:
    """Give each component's factor, from its scores, as cells × components, and its variance."""
    power = np.interp([_kurtosis(column) for column in scores.T], _KURTOSIS, (0, _LARGEST_POWER))
    ratio = np.divide(variance[0], variance, out=np.ones(variance.size), where=variance > 0)
    return ratio**power


def _kurtosis(values: Floats) -> float:
    values = values.astype(float)
    squares = (values - values.mean()) ** 2
    return float(np.mean(squares**2) / max(squares.mean() ** 2, np.finfo(float).tiny))
