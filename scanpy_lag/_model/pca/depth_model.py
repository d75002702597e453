"""How each gene's latent log responds to depth, which is what the PCA corrects for.

With x the log offset and R the reliability (see `values/posterior.py`) at the gene's mean rate,

    gain(x) = R(x) / mean of R over the cells
    trend(x) = drift × (x - mean of x) × gain(x).

The gain says how much of a true difference shows at that depth, relative to the mean cell. The
trend says how far sequencing alone moves the latent log. docs/model.md gives the reasons.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..compress.depth_basis import mean_over_depths
from ..compress.points import Points
from ..design import Design
from ..fit.objective import binned_at, can_bin
from ..fit.prior import fit_mean
from ..observations import Observations
from ..parameters import Parameters
from ..types import Floats, Ints
from ..values.posterior import at_points, modes_and_drift, reliability

# To *temper* a gene's σ² is to move its log two thirds of the way to that of this variance, which
# is typical of a clear marker. Otherwise a few bursty genes would take the components.
_REFERENCE_VARIANCE = 4.0


@dataclass(frozen=True)
class DepthModel:
    """Each gene's gain and trend. The arrays have one entry for each gene."""

    #: The prior with tempered variances, and with means that were refitted to match.
    prior: Parameters
    #: The mean mode's derivative in log depth that sequencing alone explains.
    drift: Floats
    #: The log of the mean rate, at which R is taken. At mu, a marker gene would get the low
    #: reliability of the cells that do not express it.
    level: Floats
    mean_reliability: Floats
    mean_log_offset: float
    #: What the gene's values are multiplied by. It is 1 unless covariates are removed.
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
        """Give how far sequencing at these depths moves the latent logs from the mean depth's."""
        return self.drift * (log_offset - self.mean_log_offset) * self.gain(log_offset)


class _DepthSums(NamedTuple):
    """Sums over each gene's cells."""

    #: The sum of the drifts that `modes_and_drift` gives.
    drift: Floats
    #: The sum of exp(mode - prior mean).
    relative_rate: Floats


def fit_depth_model(
    data: Observations, fitted: Parameters, *, remove_covariates: bool
) -> DepthModel:
    """Temper the variances, refit the means to match, and measure the drift, in one pass."""
    tempered = np.cbrt(_REFERENCE_VARIANCE**2 * fitted.sigma2)
    offset, design = data.offset, data.design

    def measure(points: Points, genes: slice) -> tuple[Parameters, _DepthSums]:
        prior = fit_mean(points, design, tempered[genes], fitted[genes])
        add_up = _binned_sums if can_bin(points, design) else _sums
        return prior, add_up(points, prior, design, data.quantum)

    parts = data.map_genes_for_fit(measure, label="Measuring depth effects", beta=fitted.beta)
    priors, sums = zip(*parts, strict=True)
    prior = Parameters.concatenate(priors)
    drift, relative_rate = np.hstack(sums) / np.count_nonzero(offset)
    level = prior.mu + np.log(relative_rate)

    def reliability_at(log_offset: Floats) -> Floats:
        return reliability(log_offset[:, None] + level, prior.sigma2)

    gene_weight = np.ones(tempered.size)
    if remove_covariates and data.pattern is not None:
        # A large effect usually differs between cell types, and only its average can be removed.
        # So we weight such genes down: by 1 / (1 + β²) for an effect β between two equal groups.
        coefficients = prior.coefficients(design.centre)
        gene_weight /= 1 + 4 * design.effect_variance(coefficients, data.pattern)
    return DepthModel(
        prior,
        drift,
        level,
        mean_reliability=mean_over_depths(reliability_at, offset),
        mean_log_offset=float(np.log(offset[offset > 0]).mean()),
        gene_weight=gene_weight,
    )


def _sums(points: Points, prior: Parameters, design: Design, quantum: float) -> _DepthSums:
    mean, sigma2 = at_points(points, prior, design)
    modes, drift = modes_and_drift(points, mean, sigma2, quantum)
    return _DepthSums(points.total(drift), points.total(np.exp(modes - mean)))


def _binned_sums(points: Points, prior: Parameters, design: Design, quantum: float) -> _DepthSums:
    """Give `_sums` quickly where each cell is a point with its own prior mean.

    The sums depend on a cell's prior mean and log offset only through their sum η. So we bin the
    cells by η, take that as the log offset, and set the prior means to 0.
    """
    binned = binned_at(points, design, prior.coefficients(design.centre))
    centred_prior = replace(prior, mu=np.zeros_like(prior.mu), beta=prior.beta[:, :0])
    return _sums(binned, centred_prior, Design.intercept(), quantum)
