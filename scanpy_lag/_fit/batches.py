"""Give a model the effects of its cells' batches: measured among them, or against a reference."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._input.covariates import encode, read_batches
from .._messages import RefusalError, listing, warn
from .._model.batches.effects import UNKNOWN, Sums, fit_effects
from .._model.batches.states import align, doubtful_batches, find_states, likeliest_states
from .._model.genes.variation import latent_variation
from .._model.kernels.parallel import one_blas_thread
from .._model.types import Block, Floats, Ints
from .._store.batch_effects import BatchEffects
from .._store.fit_record import FitOptions
from .._store.named_prior import NamedPrior
from .._store.value_options import ValueOptions
from .model import LatentModel
from .pca_space import fit_space

# The effects are measured on this many cells in all, or on this many of each batch if that is more.
_SAMPLED_CELLS, _CELLS_PER_BATCH = 20_000, 200
_STATE_GENES, _STATE_COMPONENTS = 2000, 20
_MOST_LEVELS = 12  # of covariates, within which batches are compared
_QUERY_ROUNDS = 3
# A known batch is checked on its most abundant genes, if it has so many cells. It does not fit if
# the median gene's effect is off by this much, plus half of the median effect.
_CHECKED_GENES, _CHECKED_CELLS, _MISFIT = 200, 30, 0.12


def with_batches(model: LatentModel, key: str) -> LatentModel:
    """Give a model that removes these batches. Its prior is yet to be fitted."""
    if model.batches is not None and model.batches.key == key:
        return model
    if any(each.name == key for each in model.options.covariates):
        msg = f'"{key}" is both a covariate and batch_key. Name it as one of them.'
        raise RefusalError(msg)
    names, batch = read_batches(model.adata, key)
    sample, batch, share = _sample(model, batch)
    level = _levels(sample)
    plain = FitOptions(ValueOptions(model.options.value_options.target_sum))
    sample = replace(sample, options=plain, given=None, batches=None)
    data, rng = sample.observations, np.random.default_rng(0)
    _, sigma2, variance = latent_variation(data, np.zeros(1, np.int64), plain.hyperprior)
    # Genes that some batches did not measure would tell of those, and not of the cells' states.
    pooled = Sums.of(_block(sample), data.offset, 0 * batch, batch, (1, len(names)))
    variance *= fit_effects(pooled, sigma2, share, data.counts.n_jobs).weight
    genes = np.sort(np.argsort(-variance[0], kind="stable")[:_STATE_GENES])
    genes = genes[variance[0, genes] > 0] if variance.any() else genes
    with one_blas_thread:
        scores = _scores(sample.select(genes).take(np.arange(batch.size)), rng)
        shifts = align(scores, batch, rng)
        state = find_states(scores - shifts[batch], rng)
    if (doubtful := doubtful_batches(scores, shifts, state, batch)).size:
        warn(
            f'Some batches of adata.obs["{key}"] share too little with the others for their effect '
            f"to be told from biology: {listing(np.take(names, doubtful))}. Their difference may "
            "be removed in whole or in part. If it is one of cell types, omit batch_key."
        )
    state = np.unique(state * (level.max() + 1) + level, return_inverse=True)[1]
    sums = Sums.of(_block(sample), data.offset, state, batch, (int(state.max()) + 1, len(names)))
    batches = BatchEffects(key, names, *fit_effects(sums, sigma2, share, data.counts.n_jobs))
    options = replace(model.options, method="marginal")
    return replace(model, options=options, given=None, batches=batches)


def with_given_batches(model: LatentModel, key: str | None = None) -> LatentModel:
    """Apply the batches of the model's given prior, if that has any."""
    if (given := model.given) is None or given.batches is None:
        return model
    rows = given.locate(model.genes, model.checked.counts.shape[1])
    known, sigma2 = given.batches.select(rows), given.parameters.sigma2[rows]
    return replace(model, batches=against_reference(model, known, sigma2, key))


def against_reference(
    model: LatentModel, known: BatchEffects, sigma2: Floats, key: str | None
) -> BatchEffects:
    """Add the effects of batches that `known` lacks. It and `sigma2` have the model's genes."""
    key = key or known.key
    names, batch = read_batches(model.adata, key, optional=key == known.key)
    if key != known.key:
        known = replace(known, key=key, names=(), effects=known.effects[:, :0])
    if not (new := [k for k, name in enumerate(names) if name not in known.names]):
        return known
    found = _measure(model, known, sigma2, pd.Index(new).get_indexer(batch), _QUERY_ROUNDS)
    added = tuple(names[k] for k in new)
    return replace(known, names=known.names + added, effects=np.hstack([known.effects, found]))


def check_known_batches(model: LatentModel, prior: NamedPrior, key: str | None) -> None:
    """Warn of a batch that has the name of one of the prior's, but other effects."""
    if (known := prior.batches) is None or key not in (None, known.key):
        return
    rows = prior.locate(model.genes, model.checked.counts.shape[1])
    genes = np.flatnonzero(rows >= 0)
    genes = np.sort(genes[np.argsort(-prior.parameters.mu[rows[genes]])[:_CHECKED_GENES]])
    names, batch = read_batches(model.adata, known.key, optional=True)
    old = pd.Index(known.names).get_indexer(names)
    enough = (old >= 0) & (np.bincount(batch) >= _CHECKED_CELLS)
    if not (checked := np.flatnonzero(enough)).size:
        return
    options = FitOptions(ValueOptions(prior.target_sum or model.options.value_options.target_sum))
    some = LatentModel(model.checked.select(genes), options, model.adata)
    known, sigma2 = known.select(rows[genes]), prior.parameters.sigma2[rows[genes]]
    found = _measure(some, known, sigma2, pd.Index(checked).get_indexer(batch), 1)
    stored = known.effects[:, old[checked]]
    misfit, size = (np.median(np.abs(each), axis=0) for each in (found - stored, stored))
    if (wrong := checked[misfit > _MISFIT + size / 2]).size:
        warn(
            f'{listing(np.take(names, wrong))} in adata.obs["{known.key}"] got the effects of the '
            "reference's batches of that name, which do not fit. If they are new, rename them."
        )


def _measure(
    model: LatentModel, known: BatchEffects, sigma2: Floats, batch: Ints, rounds: int
) -> Floats:
    """Give genes × batches of effects against the known states. Cells of batch -1 are skipped."""
    sample, batch, share = _sample(model, batch)
    block, offset = _block(sample), sample.checked.depth / model.options.value_options.target_sum
    rates = np.where(known.states > UNKNOWN, np.exp(known.states), 0)
    found: Floats = np.zeros((sigma2.size, share.size))
    for _ in range(rounds):
        state = likeliest_states(
            block, offset, batch, rates, found, known.weight * (rates[:, 0] > 0)
        )
        sums = Sums.of(block, offset, state, batch, (rates.shape[1], share.size))
        found = fit_effects(sums, sigma2, share, model.checked.counts.n_jobs, known.states).effects
    return found


def _block(sample: LatentModel) -> Block:
    return sample.checked.counts.matrix  # type: ignore[attr-defined]


def _sample(model: LatentModel, batch: Ints) -> tuple[LatentModel, Ints, Floats]:
    """Take cells with counts evenly from the batches, but for -1; also give the batches' shares."""
    sizes = np.bincount(batch[batch >= 0])
    rows = np.flatnonzero((batch >= 0) & (model.checked.depth > 0))
    rows = np.random.default_rng(0).permutation(rows)
    rank = pd.Series(batch[rows]).groupby(batch[rows]).cumcount().to_numpy()
    n_cells = max(_SAMPLED_CELLS, np.count_nonzero(rank < _CELLS_PER_BATCH))
    rows = np.sort(rows[np.argsort(rank, kind="stable")[:n_cells]])
    return replace(model, given=None).take(rows), batch[rows], sizes / sizes.sum()


def _levels(model: LatentModel) -> Ints:
    """Number the cells by their categorical covariates, whose effects are not the batches'."""
    labels = tuple(each for each in model.options.covariates if each.levels)
    pattern = encode(model.adata, labels)[1]
    few = pattern is not None and pattern.max() < _MOST_LEVELS
    return pattern if few else np.zeros(model.checked.depth.size, np.int64)  # type: ignore[return-value]


def _scores(model: LatentModel, rng: np.random.Generator) -> Floats:
    n_cells, n_genes = model.checked.counts.shape
    if (n_comps := min(_STATE_COMPONENTS, n_cells - 1, n_genes - 1)) < 1:
        return np.zeros((n_cells, 1))
    return fit_space(model, n_comps, rng, rough=True)[2][:, :n_comps].astype(float)
