"""The residual that a gene would have if it did not change, for genes that switch on or off.

A p-value needs the gene's variance at the null model's means. A count that the full model expects
to be far lower, and near zero, tells little about that. Zeros are fitted exactly, and leave no
degrees of freedom. A few stray counts leave many, but show only Poisson noise. Taken as they are,
they would make a gene with strays in its controls more significant than one without.

So the freedom is counted at the null model's means m₀, and such counts are taken to vary just as
the negative binomial says. If row u has the mean m[u], the residual r[u] and the freedom f[u] in
the full model, then

    residual = the freedom at m₀ + Σ w[u] (r[u] - f[u]),
    w[u] = 1 - max(1 - m[u] / m₀[u], 0)² / (1 + (m[u] / 5)²).

The weight w is near 1 unless the mean is both small and far below the null model's. So most genes
keep their residual, and a gene that switches on is still judged by how its expressed side varies.
"""

import numpy as np

from ..types import Floats

_SMALL_MEAN = 5.0  # below this, Poisson noise hides nearly all the variation between samples


def null_residual(excess: Floats, mean: Floats, null_mean: Floats, null_freedom: Floats) -> Floats:
    """Give each gene's residual. `excess` is r - f, and it and the means are rows × genes."""
    shortfall = np.maximum(1 - mean / null_mean, 0)
    weight = 1 - shortfall**2 / (1 + (mean / _SMALL_MEAN) ** 2)
    return np.maximum(null_freedom + (weight * excess).sum(axis=0), 0)
