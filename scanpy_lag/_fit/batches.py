"""Measure each gene's batch effects among the cells of a model. docs/model.md has the method."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._input.covariates import encode, read_batches
from .._input.levels import check_levels
from .._messages import RefusalError, listing, warn
from .._model.batches.effects import StateBatchSums, fit_effects
from .._model.batches.states import align, find_states, sorted_batches
from .._model.genes.variation import latent_variation
from .._model.kernels.parallel import one_blas_thread
from .._model.types import Block, Floats, Ints, Mask
from .._store.batch_effects import BatchEffects
from .._store.fit_record import FitOptions
from .._store.value_options import ValueOptions
from .genes import fit_genes
from .model import Model
from .pca_space import fit_pca

# The effects are measured on this many cells in all, or on this many of each batch if that is more.
_SAMPLED_CELLS, _CELLS_PER_BATCH = 20_000, 200
# Cell states are found in this many components of this many variable genes.
_STATE_GENES, _STATE_COMPONENTS = 2000, 20
# Batches are compared within the levels of categorical covariates, if there are no more than this.
_MOST_LEVELS = 12


class BatchSample(NamedTuple):
    """Cells with counts, taken evenly from the batches and held in memory."""

    model: Model
    #: Each sampled cell's batch.
    batch: Ints
    #: Each batch's share of all cells, sampled or not.
    share: Floats

    @property
    def block(self) -> Block:
        return self.model.counts.matrix.matrix  # type: ignore[attr-defined]

    @property
    def offset(self) -> Floats:
        return self.model.counts.depth / self.model.target_sum


def sample_batches(model: Model, batch: Ints) -> BatchSample:
    """Sample the cells on which effects are measured. Those of batch -1 are left out."""
    sizes = np.bincount(batch[batch >= 0])
    rows = np.flatnonzero((batch >= 0) & (model.counts.depth > 0))
    rows = np.random.default_rng(0).permutation(rows)
    rank_in_batch = pd.Series(batch[rows]).groupby(batch[rows]).cumcount().to_numpy()
    n_cells = max(_SAMPLED_CELLS, np.count_nonzero(rank_in_batch < _CELLS_PER_BATCH))
    rows = np.sort(rows[np.argsort(rank_in_batch, kind="stable")[:n_cells]])
    return BatchSample(model.take(rows), batch[rows], sizes / sizes.sum())


def with_batches(model: Model, key: str) -> Model:
    """Give a model that removes the batches in obs[key]. It is `model` itself if that does."""
    if model.batches is not None and model.batches.key == key:
        return model
    if any(covariate.name == key for covariate in model.options.covariates):
        msg = f'"{key}" is both a covariate and batch_key. Name it as one of them.'
        raise RefusalError(msg)
    options = replace(model.options, method="marginal")
    effects = _measure_batches(model.select(model.counts.feature_kinds[0]), key)
    if model.counts.other_kinds:
        effects = effects.select(model.counts.rows_among_genes)
        warn(
            "Batch effects are removed from the genes alone. To remove them from antibodies or "
            "other kinds of features too, move each kind to an AnnData of its own."
        )
    return model.with_design(options, effects)


def _measure_batches(model: Model, key: str) -> BatchEffects:
    """Find cell states that reach across the batches, and compare the batches within each."""
    names, batch = read_batches(model.obs, key)
    check_levels(key, len(names), batch.size)
    sample = sample_batches(model, batch)
    level = _covariate_levels(sample.model)
    plain = FitOptions(ValueOptions(model.target_sum))
    sample = sample._replace(model=sample.model.with_design(plain, None))
    data = sample.model.observations
    _, sigma2, variance = latent_variation(data, np.zeros(1, np.int64), plain.hyperprior)

    genes = _genes_for_states(sample, sigma2, variance[0])
    state, is_sorted = _cell_states(sample, genes)
    if is_sorted.any():
        warn(
            f'Some batches of adata.obs["{key}"] are left uncorrected: '
            f"{listing(np.compress(is_sorted, names))}. They hold too few of the other batches' "
            "cell types, as a sorted population does, to tell a batch effect from biology."
        )

    # A batch without cells in the sums gets no effect, and has no say in the average batch.
    rows, share = np.flatnonzero(~is_sorted[sample.batch]), sample.share * ~is_sorted
    state = np.unique((state * (level.max() + 1) + level)[rows], return_inverse=True)[1]
    shape = int(state.max()) + 1, len(names)
    sums = StateBatchSums.of(
        sample.block[rows], data.offset[rows], state, sample.batch[rows], shape
    )
    fitted = fit_effects(sums, sigma2, share / share.sum(), data.counts.n_jobs)
    return BatchEffects(fitted.effects, fitted.states, fitted.weight, key, names)


def _genes_for_states(sample: BatchSample, sigma2: Floats, variance: Floats) -> Ints:
    """Choose variable genes. One that some batch did not measure would show batches, not states."""
    data, one_state = sample.model.observations, np.zeros_like(sample.batch)
    pooled = StateBatchSums.of(
        sample.block, data.offset, one_state, sample.batch, (1, sample.share.size)
    )
    variance = variance * fit_effects(pooled, sigma2, sample.share, data.counts.n_jobs).weight
    genes = np.sort(np.argsort(-variance, kind="stable")[:_STATE_GENES])
    return genes[variance[genes] > 0] if variance.any() else genes


def _cell_states(sample: BatchSample, genes: Ints) -> tuple[Ints, Mask]:
    """Shift the batches onto each other in a PCA, and cluster the cells there.

    Also tell which batches look like sorted populations, whose shifts cannot be trusted.
    """
    batch, rng = sample.batch, np.random.default_rng(0)
    with one_blas_thread:
        scores = _rough_scores(sample.model.select(genes).take(np.arange(batch.size)), rng)
        shifts = align(scores, batch, rng)
        return find_states(scores - shifts[batch], rng), sorted_batches(scores, shifts, batch)


def _rough_scores(model: Model, rng: np.random.Generator) -> Floats:
    n_cells, n_genes = model.counts.matrix.shape
    n_comps = min(_STATE_COMPONENTS, n_cells - 1, n_genes - 1)
    if n_comps < 1:
        return np.zeros((n_cells, 1))
    pca = fit_pca(fit_genes(model), n_comps, rng, effort="rough")
    return pca.scores[:, :n_comps].astype(float)


def _covariate_levels(model: Model) -> Ints:
    """Number the cells by their categorical covariates, whose effects are not the batches'."""
    categorical = tuple(each for each in model.options.covariates if each.levels)
    _, level = encode(model.obs, categorical)
    if level is None or level.max() >= _MOST_LEVELS:
        return np.zeros(model.counts.depth.size, np.int64)
    return level
