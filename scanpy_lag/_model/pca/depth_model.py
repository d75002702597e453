"""How each gene's latent log responds to depth. docs/pca.md gives the reasons for each part."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..compress.points import Points
from ..fit.prior import fit_mean
from ..observations import Observations
from ..parameters import Parameters
from ..types import Floats, Ints
from ..values.posterior import at_points, reliability, thinning_slope

# Each gene's log σ² is moved two thirds of the way to this, the variance of a clear marker.
_REFERENCE_VARIANCE = 4.0


@dataclass(frozen=True)
class DepthModel:
    """How each gene's latent log responds to depth."""

    prior: Parameters
    #: The mean mode's derivative in log depth that sequencing alone explains.
    drift: Floats
    #: The log of the mean rate. At mu, a marker's reliability would be that of its silent cells.
    level: Floats
    mean_reliability: Floats
    mean_log_offset: float
    #: Below 1 for genes that a removed covariate has a large effect on.
    gene_weight: Floats

    def select(self, genes: Ints) -> Self:
        return replace(
            self,
            prior=self.prior[genes],
            drift=self.drift[genes],
            level=self.level[genes],
            gene_weight=self.gene_weight[genes],
            mean_reliability=self.mean_reliability[genes],
        )

    def gain(self, log_offset: Floats) -> Floats:
        """Give how much of a true difference shows at these depths, relative to the mean cell."""
        log_count = log_offset[:, None] + self.level
        return reliability(log_count, self.prior.sigma2) / self.mean_reliability

    def trend(self, log_offset: Floats) -> Floats:
        """Give the drift away from the mean depth. Like all else, it fades in shallow cells."""
        return self.drift * (log_offset - self.mean_log_offset)[:, None] * self.gain(log_offset)


def fit_depth_model(data: Observations, sigma2: Floats, *, remove_covariates: bool) -> DepthModel:
    """Temper the variances, refit the means to match, and measure the drift: one pass."""
    tempered = np.cbrt(_REFERENCE_VARIANCE**2 * sigma2)
    offset, design, pattern = data.offset, data.design, data.pattern
    n_cells = np.count_nonzero(offset)

    def measure(points: Points, genes: slice) -> tuple[Parameters, Floats]:
        prior = fit_mean(points, design, tempered[genes])
        mean, variance = at_points(points, prior, design)
        modes, drift = thinning_slope(points, mean, variance)
        level = prior.mu + np.log(points.total(np.exp(modes - mean)) / n_cells)
        share = reliability(level[points.gene()] + points.log_offset, variance)
        return prior, np.array(
            [points.total(drift) / n_cells, level, points.total(share) / n_cells]
        )

    parts = data.map_genes(measure, label="Measuring depth effects")
    drift, level, share = np.hstack([means for _, means in parts])
    prior = Parameters.concatenate([prior for prior, _ in parts])
    weight = np.ones(sigma2.size)
    if remove_covariates and pattern is not None:
        # A large effect differs between cell types, and only its average can be removed.
        # For two equal levels, this is 1 / (1 + β²).
        weight /= 1 + 4 * design.effect_variance(prior.coefficients(design.centre), pattern)
    return DepthModel(prior, drift, level, share, float(np.log(offset[offset > 0]).mean()), weight)
