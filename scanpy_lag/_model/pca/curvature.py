"""Tell whether a covariate that is regressed out of a PCA needs its square as well.

A latent log levels off toward the prior mean where counts are few, so a strong programme bends in
the PCA even if it is a straight line in the true log rates. What a line leaves of it is a component
of its own, along which every cell type splits. The square removes that component.

Where there is no such bend, the square does harm. That of the total counts, for example, follows
the few deepest cells, which are often a type of their own, and pulls them toward other types.
"""

import numpy as np

from ..types import Floats

# The bend is judged without this share of the cells at each end of the covariate's range, so that
# a rare type with extreme values cannot pass for one.
_TRIMMED = 0.05
# A covariate is curved if its square has at least this correlation with a component.
_CLEAR_CORRELATION = 0.5
_FEWEST_CELLS = 50  # with fewer, one of 50 components may reach that correlation by chance


def is_curved(covariate: Floats, scores: Floats) -> bool:
    """Tell whether a component follows the covariate's square, beyond a straight line."""
    low, high = np.quantile(covariate, [_TRIMMED, 1 - _TRIMMED])
    central = (covariate >= low) & (covariate <= high)
    x = covariate[central] - covariate[central].mean()
    if x.size < _FEWEST_CELLS or np.unique(x).size < 3:
        return False
    # The columns are an orthonormal constant, line and parabola.
    polynomials = np.linalg.qr(np.vander(x / x.std(), 3, increasing=True))[0]
    for component in scores.T:
        y = component[central].astype(float)
        constant, line, parabola = y @ polynomials
        if parabola**2 > _CLEAR_CORRELATION**2 * (y @ y - constant**2 - line**2) > 0:
            return True
    return False
