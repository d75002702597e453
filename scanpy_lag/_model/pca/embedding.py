"""Depth-aware PCA. docs/pca.md gives the reasons for each correction, and what it gains."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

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
from .products import from_panels, times, to_panels
from .wide_blocks import WideBlocks

# At least this many components are found, so that the first do not depend on how many are asked
# for. The variance of the next one is taken as the level of the noise.
MIN_COMPONENTS = 50
# Caps the factor by which a nearly empty cell's scores, and so its noise, are scaled up.
_RIDGE = 0.02
# A sample of up to so many cells has no clear component if none has this multiple of the median
# variance. One follows depth if their correlation is above this, and above so many errors.
_SMALL_SAMPLE, _WEAK, _FOLLOWS_DEPTH, _SIGNIFICANT = 1000, 2.0, 0.4, 3.5
# Components that stand clear of the noise converge in this many passes; the others are damped.
_DAMPED = Accuracy(8)
# Enough to tell which genes the clear components load on.
_ROUGH = Accuracy(3)
# Without damping, every component counts.
_UNDAMPED = Accuracy(40, 1e-4)


@dataclass(frozen=True)
class Embedding:
    """A map from counts to scores: `(undo(values @ loadings) - centre) * weight`."""

    loadings: Floats
    centre: Floats
    weight: Floats
    #: None for plain PCA.
    depth: DepthModel | None

    def select(self, genes: Ints) -> Self:
        depth = None if self.depth is None else self.depth.select(genes)
        return replace(self, loadings=self.loadings[genes], depth=depth)


def fit_embedding(
    data: Observations,
    logs: LatentLogs,
    depth: DepthModel | None,
    n_comps: int,
    rng: np.random.Generator,
    *,
    keep: bool,
    regress: Floats | None = None,
    rough: bool = False,
) -> tuple[Embedding, Axes, Floats]:
    """Find the axes and the cells' scores.

    With `keep`, the matrix is held in memory between passes. The axes are those of what the
    columns of `regress` leave unexplained.
    """
    n_cells, n_genes = data.counts.shape
    blocks = WideBlocks(data, _matrix(data, logs, depth), keep=keep)
    removed = _orthonormal_design(n_cells, regress)
    if depth is None:
        axes = principal_axes(blocks, removed, n_comps, _UNDAMPED, rng)
        weight = np.ones(n_comps)
    else:
        n_found = min(max(n_comps, MIN_COMPONENTS) + 1, n_cells - removed.shape[1], n_genes)
        axes = principal_axes(
            blocks, removed, max(n_found, n_comps), _ROUGH if rough else _DAMPED, rng
        )
        # Wiener's filter. With no component to spare, there is no measure of noise.
        noise = axes.variance[-1] if n_found > n_comps else 0.0
        weight = 1 - noise / np.maximum(axes.variance, np.finfo(float).tiny)
    scores = _uncentred_scores(data, blocks, axes.loadings, depth)
    centre = scores.mean(axis=0, dtype=np.float64)
    return Embedding(axes.loadings, centre, weight, depth), axes, _finish(scores, centre, weight)


def excess_drift(
    data: Observations, embedding: Embedding, axes: Axes, scores: Floats
) -> Floats | None:
    """Give what to add to the drift if a component of noise follows depth; usually None.

    In a small sample all directions have nearly one variance, so the slight errors of thousands of
    genes' drifts, which all lie along depth, come first. Any clear component outweighs them.
    """
    seen, depth = data.offset > 0, embedding.depth
    weak = embedding.weight > 0
    if depth is None or seen.sum() > _SMALL_SAMPLE or not weak.any():
        return None
    if axes.variance[0] > _WEAK * np.median(axes.variance):
        return None
    x = data.cells.log_offset[seen] - depth.mean_log_offset
    y = scores[seen][:, weak] / embedding.weight[weak]
    explained = (x @ y) ** 2 / np.maximum((x @ x) * (y * y).sum(axis=0), np.finfo(float).tiny)
    if explained.max() < max(_FOLLOWS_DEPTH**2, _SIGNIFICANT**2 / x.size):
        return None
    return embedding.loadings[:, weak] @ (x @ y) / (x @ x) / np.maximum(depth.gene_weight, 1e-3)


def embed(data: Observations, logs: LatentLogs, embedding: Embedding) -> Floats:
    """Give the scores of any cells, from their counts of the embedding's genes."""
    blocks = WideBlocks(data, _matrix(data, logs, embedding.depth), keep=False)
    scores = _uncentred_scores(data, blocks, embedding.loadings, embedding.depth)
    return _finish(scores, embedding.centre, embedding.weight)


def _finish(scores: Floats, centre: Floats, weight: Floats) -> Floats:
    """Work in place: the scores are most of what a large data set costs the client."""
    scores -= centre
    scores *= weight
    return scores


def _matrix(data: Observations, logs: LatentLogs, depth: DepthModel | None) -> SparsePlusLowRank:
    if depth is None:
        return SparsePlusLowRank(logs, n_jobs=data.counts.n_jobs)
    return SparsePlusLowRank(logs, depth.trend, depth.gene_weight, data.counts.n_jobs)


def _orthonormal_design(n_cells: int, regress: Floats | None) -> Floats:
    constant = np.full((n_cells, 1), n_cells**-0.5)
    if regress is None:
        return constant
    return np.hstack([constant, linalg.orth(regress - regress.mean(axis=0), 1e-8)])


def _uncentred_scores(
    data: Observations, blocks: WideBlocks, loadings: Floats, depth: DepthModel | None
) -> Floats:
    project = partial(_project, to_panels(blocks.matrix.lift(loadings)), loadings.shape[1])
    if depth is None:
        return np.vstack(list(blocks.map(project, label="Projecting cells")))

    # The effect of covariates that are kept is not shrunk, so it is not to be undone.
    logs, effects = blocks.matrix.logs, np.zeros((data.offset.size, 1), np.float32)
    if data.pattern is not None and not logs.remove_covariates:
        effects = logs.design.matrix(data.pattern) @ (logs.coefficients.T @ loadings)
        effects -= logs.prior.mu @ loadings
    by_depth, strata = stratify(data.offset)
    # A cell at depth o shows V' diag(gain(o)) V times its true scores. Invert that at the nodes.
    ridge = _RIDGE * np.eye(loadings.shape[1])
    single, gains = loadings.astype(np.float32), depth.gain(strata.nodes.reshape(-1, 1))
    weighted = (single * root[:, None] for root in np.sqrt(gains, dtype=np.float32))
    shown = [each.T @ each + ridge for each in weighted]
    inverses = np.linalg.inv(np.reshape(shown, (-1, N_NODES, *ridge.shape))) * (1 + _RIDGE)
    work = partial(_project_and_undo, project, inverses)
    return np.vstack(list(blocks.map(work, by_depth, effects, label="Projecting cells")))


def _project(panels: Floats, n_comps: int, wide: WideBlock) -> Floats:
    return from_panels(times(panels, wide), n_comps)


def _project_and_undo(
    project: partial[Floats],
    inverses: Floats,
    wide: WideBlock,
    by_depth: CellCoordinates,
    effects: Floats,
) -> Floats:
    shrunk, basis = project(wide) - effects, by_depth.basis()
    scores = np.zeros_like(shrunk)
    for stratum, at_nodes in enumerate(inverses):
        rows = by_depth.stratum == stratum
        scores[rows] = np.einsum("kic,ik->ic", shrunk[rows] @ at_nodes, basis[rows])
    return (scores + effects).astype(np.float32)
