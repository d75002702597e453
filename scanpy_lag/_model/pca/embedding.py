"""Depth-aware PCA: from counts to each cell's scores.

Let V be the principal axes of the latent logs, after each gene's trend in depth is subtracted
(`depth_model.py` defines the trend and the gain). A cell with values y at a log offset x gets

    scores = (G(x)⁻¹ V' (y - mu - trend(x)) - centre) × weight,    G(x) = V' diag(gain(x)) V.

G⁻¹ undoes the shrinkage of a shallow cell toward the prior means. The weight, 1 - noise / variance,
damps the components that are mostly noise. In the PCA that users find neighbours in, it also has
the factor of `rare_components.py`. Plain PCA has no trend, and G and the weights are 1.
docs/model.md gives the reasons for each correction, and what it gains.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy import linalg

from ..compress.depth_basis import N_NODES, CellCoordinates, stratify
from ..observations import Observations
from ..types import Floats, Ints
from ..values.latent_logs import LatentLogs
from .axes import Axes, principal_axes
from .depth_model import DepthModel
from .krylov import Accuracy
from .low_rank import SparsePlusLowRank, WideBlock
from .probe_genes import with_probe_genes
from .products import from_strips, times, to_strips
from .rare_components import rare_component_weights
from .wide_blocks import WideBlocks

# At least this many components are found, so that the first do not depend on how many are asked
# for. The variance of the next one is taken as the level of the noise.
MIN_COMPONENTS = 50
# Added to the diagonal of G. It limits how far a nearly empty cell's noise is scaled up.
_RIDGE = 0.02
# `excess_drift` applies only to a sample of up to this many cells,
_SMALL_SAMPLE = 1000
# in which no component has more than this multiple of the median variance,
_CLEAR_COMPONENT = 2.0
# and in which a component's correlation with log depth is at least this,
_FOLLOWS_DEPTH = 0.4
# and is at least this many standard errors from 0.
_SIGNIFICANT = 3.5
_MIN_GENE_WEIGHT = 1e-3  # keeps a division by the genes' weights finite
_TINY = np.finfo(float).tiny
Effort = Literal["full", "moderate", "rough"]
_DAMPED = {
    # Components that stand clear of the noise converge in this many passes; the others are damped.
    # Three more passes would change fewer than 3% of a cell's neighbours.
    "full": Accuracy(5),
    # Enough for a regression on the leading components, which needs only the space that they span.
    "moderate": Accuracy(5),
    # Enough to tell which genes the clear components load on.
    "rough": Accuracy(3),
}
# Without damping, every component counts.
_UNDAMPED = Accuracy(40, 1e-4)


@dataclass(frozen=True)
class Embedding:
    """A fitted PCA, which gives the scores of any cells by the formula above."""

    #: V, as genes × components.
    loadings: Floats
    #: The mean uncentred score of the cells that it was fitted to, for each component.
    centre: Floats
    #: What each component is damped by.
    weight: Floats
    #: The genes' trends and gains. It is None for plain PCA.
    depth: DepthModel | None

    def select(self, genes: Ints) -> Self:
        depth = None if self.depth is None else self.depth.select(genes)
        return replace(self, loadings=self.loadings[genes], depth=depth)


class FittedEmbedding(NamedTuple):
    embedding: Embedding
    axes: Axes
    #: Cells × components, for the cells that it was fitted to.
    scores: Floats


def fit_embedding(
    data: Observations,
    logs: LatentLogs,
    depth: DepthModel | None,
    n_comps: int,
    rng: np.random.Generator,
    *,
    keep: bool,
    regress: Floats | None = None,
    effort: Effort = "full",
) -> FittedEmbedding:
    """Find the axes and the cells' scores. With a `depth` model, there may be more than `n_comps`.

    With `keep`, the matrix is held in memory between passes. The columns of `regress`, which has a
    row for each cell, are regressed out before the axes are found. With a `depth` model,
    `effort` sets the number of passes, and only "full" scales up the components of rare types.
    """
    n_cells, n_genes = data.counts.shape
    matrix = _matrix(data, logs, depth)
    blocks = WideBlocks(data, with_probe_genes(matrix, data) if keep else matrix, keep=keep)
    removed = _orthonormal_design(n_cells, regress)
    if depth is None:
        axes = principal_axes(blocks, removed, n_comps, _UNDAMPED, rng)
        weight = np.ones(n_comps)
    else:
        n_found = min(max(n_comps, MIN_COMPONENTS) + 1, n_cells - removed.shape[1], n_genes)
        accuracy = _DAMPED[effort]
        axes = principal_axes(blocks, removed, max(n_found, n_comps), accuracy, rng)
        # This is Wiener's filter. With no component to spare, there is no measure of the noise.
        noise = axes.variance[-1] if n_found > n_comps else 0.0
        weight = 1 - noise / np.maximum(axes.variance, _TINY)
    scores = _uncentred_scores(data, blocks, axes.loadings, depth)
    if depth is not None and effort == "full":
        weight *= rare_component_weights(scores, axes.variance)
    centre = scores.mean(axis=0, dtype=np.float64)
    embedding = Embedding(axes.loadings, centre, weight, depth)
    return FittedEmbedding(embedding, axes, _finish(scores, centre, weight))


def excess_drift(
    data: Observations, embedding: Embedding, axes: Axes, scores: Floats
) -> Floats | None:
    """Give what to add to each gene's drift if a component of noise follows depth, or else None.

    Each gene's drift has a slight error, and all those errors point along depth. In a small sample
    without structure, all other directions have nearly the same variance, so the errors of
    thousands of genes become the first component. Any real component would outweigh them.
    """
    depth, sequenced, in_use = embedding.depth, data.offset > 0, embedding.weight > 0
    if depth is None or sequenced.sum() > _SMALL_SAMPLE or not in_use.any():
        return None
    has_clear_component = axes.variance[0] > _CLEAR_COMPONENT * np.median(axes.variance)
    if has_clear_component:
        return None

    # Regress the undamped scores y on the log depth x.
    x = data.cells.log_offset[sequenced] - depth.mean_log_offset
    y = scores[sequenced][:, in_use] / embedding.weight[in_use]
    r_squared = (x @ y) ** 2 / np.maximum((x @ x) * (y * y).sum(axis=0), _TINY)
    if r_squared.max() < max(_FOLLOWS_DEPTH**2, _SIGNIFICANT**2 / x.size):
        return None
    slope_of_genes = embedding.loadings[:, in_use] @ (x @ y) / (x @ x)
    return slope_of_genes / np.maximum(depth.gene_weight, _MIN_GENE_WEIGHT)


def embed(data: Observations, logs: LatentLogs, embedding: Embedding) -> Floats:
    """Give the scores of any cells, from their counts of the embedding's genes."""
    blocks = WideBlocks(data, _matrix(data, logs, embedding.depth), keep=False)
    scores = _uncentred_scores(data, blocks, embedding.loadings, embedding.depth)
    if embedding.depth is None:
        # If some genes are missing, G = V' V is not 1, and the scores would shrink toward 0.
        gain = embedding.loadings.T @ embedding.loadings + _RIDGE * np.eye(scores.shape[1])
        scores = scores @ (np.linalg.inv(gain) * (1 + _RIDGE)).astype(scores.dtype)
    return _finish(scores, embedding.centre, embedding.weight)


def _finish(scores: Floats, centre: Floats, weight: Floats) -> Floats:
    """Centre and damp the scores in place, because a large data set has no room for a copy."""
    scores -= centre
    scores *= weight
    return scores


def _matrix(data: Observations, logs: LatentLogs, depth: DepthModel | None) -> SparsePlusLowRank:
    if depth is None:
        return SparsePlusLowRank(logs, n_jobs=data.counts.n_jobs)
    return SparsePlusLowRank(logs, depth.trend, depth.gene_weight, data.counts.n_jobs)


def _orthonormal_design(n_cells: int, regress: Floats | None) -> Floats:
    """Give orthonormal columns that span the constant and the columns of `regress`."""
    constant = np.full((n_cells, 1), n_cells**-0.5)
    if regress is None:
        return constant
    return np.hstack([constant, linalg.orth(regress - regress.mean(axis=0), 1e-8)])


def _uncentred_scores(
    data: Observations, blocks: WideBlocks, loadings: Floats, depth: DepthModel | None
) -> Floats:
    """Project the cells on the loadings, and undo their shrinkage if there is a depth model."""
    project = partial(_project, to_strips(blocks.matrix.lift(loadings)), loadings.shape[1])
    if depth is None:
        return np.vstack(list(blocks.map(project, label="Projecting cells")))

    effects = _scores_of_covariates(data, blocks.matrix.logs, loadings)
    by_depth, strata = stratify(data.offset)
    work = partial(_project_and_undo, project, _inverse_gains(loadings, depth, strata.nodes))
    return np.vstack(list(blocks.map(work, by_depth, effects, label="Projecting cells")))


def _scores_of_covariates(data: Observations, logs: LatentLogs, loadings: Floats) -> Floats:
    """Give the part of each cell's scores that is the effect of covariates which were not removed.

    It comes from the prior mean, so it was never shrunk, and G⁻¹ must not be applied to it.
    """
    if data.pattern is None or logs.remove_covariates:
        return np.zeros((data.offset.size, 1), np.float32)
    effects = logs.design.matrix(data.pattern) @ (logs.coefficients.T @ loadings)
    effects -= logs.prior.mu @ loadings
    return effects


def _inverse_gains(loadings: Floats, depth: DepthModel, nodes: Floats) -> Floats:
    """Give G⁻¹ at these depth nodes, as strata × nodes × components × components."""
    ridge = _RIDGE * np.eye(loadings.shape[1])
    single = loadings.astype(np.float32)
    root_gains = np.sqrt(depth.gain(nodes.reshape(-1, 1)), dtype=np.float32)
    weighted = (single * root[:, None] for root in root_gains)
    gains = [each.T @ each + ridge for each in weighted]
    return np.linalg.inv(np.reshape(gains, (-1, N_NODES, *ridge.shape))) * (1 + _RIDGE)


def _project(strips: Floats, n_comps: int, wide: WideBlock) -> Floats:
    return from_strips(times(strips, wide), n_comps)


def _project_and_undo(
    project: partial[Floats],
    inverses: Floats,
    wide: WideBlock,
    by_depth: CellCoordinates,
    effects: Floats,
) -> Floats:
    """Project one block, and multiply each cell's scores by G⁻¹, interpolated to its depth."""
    shrunk, basis = project(wide) - effects, by_depth.basis()
    scores = np.zeros_like(shrunk)
    for stratum, at_nodes in enumerate(inverses):
        rows = by_depth.stratum == stratum
        scores[rows] = np.einsum("kic,ik->ic", shrunk[rows] @ at_nodes, basis[rows])
    return (scores + effects).astype(np.float32)
