"""How each gene's latent log responds to depth. docs/pca.md gives the reasons for each part."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..compress.bins import binned_points
from ..compress.depth_basis import mean_over_depths
from ..compress.points import Points
from ..design import Design
from ..fit.own_means import can_bin
from ..fit.prior import fit_mean
from ..observations import Observations
from ..parameters import Parameters
from ..types import Floats, Ints
from ..values.posterior import at_points, modes_and_drift, reliability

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
    #: Below 1 for genes whose removed effects differ between cell types.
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
        """Give how much of a true difference shows at these depths, relative to the mean cell.

        The log offsets are a column, or rows × genes.
        """
        return reliability(log_offset + self.level, self.prior.sigma2) / self.mean_reliability

    def trend(self, log_offset: Floats) -> Floats:
        """Give the drift away from the mean depth. Like all else, it fades in shallow cells."""
        return self.drift * (log_offset - self.mean_log_offset) * self.gain(log_offset)


def fit_depth_model(
    data: Observations, fitted: Parameters, *, remove_covariates: bool
) -> DepthModel:
    """Temper the variances, refit the means to match, and measure the drift: one pass."""
    tempered = np.cbrt(_REFERENCE_VARIANCE**2 * fitted.sigma2)
    offset, design, pattern = data.offset, data.design, data.pattern
    n_cells = np.count_nonzero(offset)

    def measure(points: Points, genes: slice) -> tuple[Parameters, Floats]:
        prior = fit_mean(points, design, tempered[genes], fitted[genes])
        sums = _binned_sums if can_bin(points, design) else _sums
        return prior, sums(points, prior, design, data.quantum)

    parts = data.map_genes(measure, label="Measuring depth effects")
    drift, excess = np.hstack([sums for _, sums in parts]) / n_cells
    prior = Parameters.concatenate([prior for prior, _ in parts])
    level = prior.mu + np.log(excess)
    share = mean_over_depths(lambda x: reliability(x[:, None] + level, prior.sigma2), offset)
    weight = np.ones(tempered.size)
    if remove_covariates and pattern is not None:
        # A large effect differs between cell types, and only its average can be removed.
        # For two equal levels, this is 1 / (1 + β²).
        weight /= 1 + 4 * design.effect_variance(prior.coefficients(design.centre), pattern)
    return DepthModel(prior, drift, level, share, float(np.log(offset[offset > 0]).mean()), weight)


def _sums(points: Points, prior: Parameters, design: Design, quantum: float) -> Floats:
    """Give each gene's sums of the drift's terms, and of its rates over the prior mean's."""
    mean, variance = at_points(points, prior, design)
    modes, drift = modes_and_drift(points, mean, variance, quantum)
    return np.array([points.total(drift), points.total(np.exp(modes - mean))])


def _binned_sums(points: Points, prior: Parameters, design: Design, quantum: float) -> Floats:
    """Both depend on a cell's prior mean and log offset only through their sum."""
    cells = slice(points.start[1])
    eta = prior.coefficients(design.centre) @ design.matrix(points.pattern[cells]).toarray().T
    eta += points.log_offset.reshape(eta.shape)
    at_zero = replace(prior, mu=np.zeros(len(eta)), beta=prior.beta[:, :0])
    return _sums(
        binned_points(points.counts.reshape(eta.shape), eta), at_zero, Design.intercept(), quantum
    )
