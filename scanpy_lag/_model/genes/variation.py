"""How much each gene varies beyond sampling noise: the variance over cells of mode - prior mean.

The modes keep only the variation that the counts give evidence of. So a gene scores highly only if
it both varies and is well measured, whereas σ² can be large for a gene that is hardly seen.
"""

from typing import NamedTuple

import numpy as np

from ..compress.points import Points
from ..fit.prior import fit_marginal
from ..observations import Observations
from ..types import Floats, Ints
from ..values.posterior import at_points, mode


class ModeVariation(NamedTuple):
    mean_count: Floats
    sigma2: Floats
    #: Batches × genes of the variance of the modes.
    variance: Floats


def latent_variation(
    data: Observations, batch_of_pattern: Ints, hyperprior: tuple[float, float]
) -> ModeVariation:
    """Fit a prior to these cells, and measure each gene's variation within each batch.

    The batches must be among the covariates: `batch_of_pattern` gives that of each row of the
    design.
    """
    design = data.design
    n_batches = int(batch_of_pattern.max()) + 1

    def summarise(points: Points, _: slice) -> Floats:
        prior = fit_marginal(points, design, hyperprior)
        mean, sigma2 = at_points(points, prior, design)
        shift = mode(points.counts, points.log_offset, mean, sigma2) - mean
        batch = batch_of_pattern[points.pattern]
        n, total, squares = points.totals(batch, n_batches, 1.0, shift, shift**2)
        variance = (squares - total**2 / np.maximum(n, 1)) / np.maximum(n - 1, 1)
        mean_count = points.total(points.counts) / data.offset.size
        return np.vstack([mean_count, prior.sigma2, np.where(mean_count > 0, variance, 0)])

    parts = data.map_genes(summarise, label="Measuring variation")
    table = np.maximum(np.hstack(parts), 0)
    return ModeVariation(mean_count=table[0], sigma2=table[1], variance=table[2:])
