"""The residual that a gene would have if it did not change, for genes that switch on or off.

A p-value needs the gene's variance at the null model's means. A count that the full model expects
to be far lower, and near zero, tells little about that. Zeros are fitted exactly, and leave no
degrees of freedom. A few stray counts leave many, but show only Poisson noise. Taken as they are,
they would make a gene with strays in its controls more significant than one without.

So the freedom f₀ is counted at the null model's means m₀, and such counts get little weight. Let
row u have the mean m[u], the residual r[u] and the freedom f[u] in the full model. Then

    w[u] = 1 - max(1 - m[u] / m₀[u], 0)² / (1 + (m[u] / 5)²),
    R = Σ w[u] r[u],    F = Σ w[u] f[u],
    residual = R + (f₀ - F) if F < f₀, and otherwise R f₀ / F.

That is, the freedom that is missing is filled in at the negative binomial's own variance. The
weight is near 1 unless the mean is both small and far below the null model's, so most genes keep
nearly the residual that they have.
"""

from typing import NamedTuple

import numpy as np

from ..types import Floats

_SMALL_MEAN = 5.0  # below this, Poisson noise hides nearly all the variation between samples
_TINY = 1e-30


class RowResiduals(NamedTuple):
    """The full model's m, r and f, as rows × genes."""

    mean: Floats
    residual: Floats
    freedom: Floats


def null_residual(rows: RowResiduals, null_mean: Floats, null_freedom: Floats) -> Floats:
    """Give each gene's residual, which has `null_freedom` degrees of freedom."""
    shortfall = np.maximum(1 - rows.mean / null_mean, 0)
    weight = 1 - shortfall**2 / (1 + (rows.mean / _SMALL_MEAN) ** 2)
    residual, freedom = (weight * rows.residual).sum(axis=0), (weight * rows.freedom).sum(axis=0)
    filled_in = residual + null_freedom - freedom
    scaled_down = residual * null_freedom / np.maximum(freedom, _TINY)
    return np.where(freedom < null_freedom, filled_in, scaled_down)
