"""The negative binomial dispersion α that all genes share.

It serves to merge libraries and to find wild counts, before each gene's own is known. α is chosen
so that the median gene is as noisy as the negative binomial says:

    the median over genes of residual / (the median of χ²(freedom)) = 1.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from .regression import Residuals

START_DISPERSION = 0.02
_DISPERSION_RANGE = (1e-4, 4.0)
_STEPS = 5
# The residuals fall more slowly than the dispersion rises, so each step overshoots by this power.
_STEP_POWER = 1.3


def common_dispersion(fit_at: Callable[[float], Residuals]) -> float:
    """Find α, given a function that fits some abundant genes at any dispersion."""
    dispersion = START_DISPERSION
    for _ in range(_STEPS):
        fit = fit_at(dispersion)
        expected = special.chdtri(np.maximum(fit.freedom.sum(axis=0), 0.1), 0.5)
        excess = np.median(fit.squares.sum(axis=0) / expected)
        dispersion = float(np.clip(dispersion * excess**_STEP_POWER, *_DISPERSION_RANGE))
    return dispersion
