"""Depth-aware PCA. docs/pca.md gives the reasons for each correction, and what it gains."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ..compress.depth_basis import N_NODES, CellCoordinates, stratify
from ..compress.points import Points, map_genes
from ..counts import Block, Counts
from ..design import Design
from ..fit.prior import fit_mean
from ..parameters import Parameters
from ..types import Floats, Ints
from ..values.latent_logs import LatentLogs
from ..values.posterior import at_points, reliability, thinning_slope
from .axes import Axes, principal_axes
from .low_rank import SparsePlusLowRank

# Each gene's log σ² is moved two thirds of the way to this, the variance of a clear marker.
_REFERENCE_VARIANCE = 4.0
# At least this many components are found, so that the first do not depend on how many are asked
# for. The variance of the next one is taken as the level of the noise.
MIN_COMPONENTS = 50
# Caps the factor by which a nearly empty cell's scores, and so its noise, are scaled up.
_RIDGE = 0.02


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


@dataclass(frozen=True)
class Embedding:
    """A map from counts to scores: `(undo(values @ loadings) - centre) * weight`."""

    loadings: Floats
    centre: Floats
    weight: Floats
    #: None for plain PCA.
    depth: DepthModel | None


def fit_depth_model(
    counts: Counts,
    offset: Floats,
    sigma2: Floats,
    design: Design,
    pattern: Ints | None,
    *,
    remove_covariates: bool,
) -> DepthModel:
    """Temper the variances, refit the means to match, and measure the drift: one pass."""
    tempered = np.cbrt(_REFERENCE_VARIANCE**2 * sigma2)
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

    parts = map_genes(measure, counts, *stratify(offset, pattern), label="Measuring depth effects")
    drift, level, share = np.hstack([means for _, means in parts])
    prior = Parameters.concatenate([prior for prior, _ in parts])
    weight = np.ones(sigma2.size)
    if remove_covariates and pattern is not None:
        # A large effect differs between cell types, and only its average can be removed.
        # For two equal levels, this is 1 / (1 + β²).
        weight /= 1 + 4 * design.effect_variance(prior.coefficients(design.centre), pattern)
    return DepthModel(prior, drift, level, share, float(np.log(offset[offset > 0]).mean()), weight)


def fit_embedding(
    counts: Counts,
    cells: CellCoordinates,
    transform: LatentLogs,
    depth: DepthModel | None,
    n_comps: int,
    rng: np.random.Generator,
) -> tuple[Embedding, Axes]:
    """Find the axes. The embedding's centre is still to be set."""
    matrix = _matrix(transform, depth)
    if depth is None:
        axes = principal_axes(counts, cells, matrix, n_comps, rng)
        return Embedding(axes.loadings, np.zeros(n_comps), np.ones(n_comps), None), axes
    rank = min(counts.shape[0] - 1, counts.shape[1])
    n_found = min(max(n_comps, MIN_COMPONENTS) + 1, rank)
    axes = principal_axes(counts, cells, matrix, max(n_found, n_comps), rng)
    # Wiener's filter. With no component to spare, there is no measure of noise.
    noise = axes.variance[-1] if n_found > n_comps else 0.0
    weight = 1 - noise / np.maximum(axes.variance, np.finfo(float).tiny)
    return Embedding(axes.loadings, np.zeros(len(weight)), weight, depth), axes


def embed(
    counts: Counts, cells: CellCoordinates, transform: LatentLogs, embedding: Embedding, genes: Ints
) -> Floats:
    """Give scores before centring and weighting, for counts of the embedding's `genes`."""
    loadings = embedding.loadings[genes]
    depth = None if embedding.depth is None else embedding.depth.select(genes)
    if depth is not None:  # the covariates' effect is not shrunk, so it is not to be undone
        kept, transform = (
            not transform.remove_covariates,
            replace(transform, remove_covariates=True),
        )
    matrix = _matrix(transform, depth)
    project = partial(_project, matrix, matrix.lift(loadings))
    if depth is None:
        return np.vstack(list(counts.map(project, cells, label="Projecting cells")))

    by_depth, strata = stratify(np.where(cells.empty, 0, np.exp(cells.log_offset)))
    # A cell at depth o shows V' diag(gain(o)) V times its true scores. Invert that at the nodes.
    ridge = _RIDGE * np.eye(loadings.shape[1])
    inverses = np.array(
        [
            np.linalg.inv((loadings.T * gain) @ loadings + ridge)
            for gain in depth.gain(strata.nodes.ravel())
        ]
    ).reshape(len(strata.nodes), N_NODES, *ridge.shape)
    work = partial(_project_and_undo, project, inverses * (1 + _RIDGE))
    scores = np.vstack(list(counts.map(work, cells, by_depth, label="Projecting cells")))
    if kept and transform.design.centre.size > 1:
        effects = transform.coefficients.T @ loadings
        scores += transform.design.matrix(cells.pattern) @ effects - transform.prior.mu @ loadings
    return scores


def _matrix(transform: LatentLogs, depth: DepthModel | None) -> SparsePlusLowRank:
    if depth is None:
        return SparsePlusLowRank(transform)
    return SparsePlusLowRank(transform, depth.trend, depth.gene_weight)


def _project(
    matrix: SparsePlusLowRank, lifted: Floats, block: Block, cells: CellCoordinates
) -> Floats:
    return matrix.widen(block, cells) @ lifted


def _project_and_undo(
    project: partial[Floats],
    inverses: Floats,
    block: Block,
    cells: CellCoordinates,
    by_depth: CellCoordinates,
) -> Floats:
    shrunk, basis = project(block, cells), by_depth.basis()
    scores = np.zeros_like(shrunk)
    for stratum, at_nodes in enumerate(inverses):
        rows = by_depth.stratum == stratum
        scores[rows] = np.einsum("kic,ik->ic", shrunk[rows] @ at_nodes, basis[rows])
    return scores
