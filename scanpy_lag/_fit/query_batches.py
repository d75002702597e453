"""The batches of a query: those that a reference knows, and new ones measured against it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._input.covariates import read_batches
from .._input.levels import check_levels
from .._messages import RefusalError, listing, warn
from .._model.batches.effects import UNKNOWN, UNMEASURED, StateBatchSums, fit_effects
from .._model.batches.query import likeliest_states, overlap_with_states
from .._model.types import Floats, Mask
from .._store.batch_effects import BatchEffects
from .._store.fit_record import FitOptions
from .._store.named_prior import NamedPrior
from .._store.value_options import ValueOptions
from .batches import BatchSample, sample_batches
from .model import Model

#: How often the cells' states and a new batch's effects are updated in turn.
_QUERY_ROUNDS = 3
#: A batch is too narrow to be measured if its overlap with the reference's states is below this. In
#: public studies, most batches of one cell type are below 0.1, and most whole ones above 0.6.
_MIN_OVERLAP = 1 / 3
# A known batch is checked on its most abundant genes, if it has so many cells. It does not fit if
# the median gene's effect is off by this much, plus half of the median effect.
_CHECKED_GENES, _CHECKED_CELLS, _MISFIT = 200, 30, 0.12


def with_batches_of(prior: NamedPrior, model: Model, key: str | None = None) -> Model:
    """Give a model that removes batches as the prior did, if the prior has any.

    `key` is the column of obs that names the batches. The default is the prior's own.
    """
    if prior.batches is None:
        return model
    rows = prior.locate(model.counts.gene_names, model.counts.matrix.shape[1])
    known, sigma2 = prior.batches.select(rows), prior.parameters.sigma2[rows]
    return replace(model, batches=_with_new_batches(known, model, sigma2, key or known.key))


def _with_new_batches(known: BatchEffects, model: Model, sigma2: Floats, key: str) -> BatchEffects:
    """Add the effects of the batches that `known` lacks. It and `sigma2` have the model's genes."""
    names, batch = read_batches(model.obs, key, optional=key == known.key)
    if key != known.key:  # the names in another column are not the reference's batches
        known = replace(known, key=key, names=(), effects=known.effects[:, :0])
    new = [number for number, name in enumerate(names) if name not in known.names]
    if not new:
        return known
    check_levels(key, len(new), batch.size)
    new_names = tuple(names[number] for number in new)
    sample = sample_batches(model, pd.Index(new).get_indexer(batch))
    effects, is_narrow = _measure(sample, known, sigma2, _QUERY_ROUNDS)
    if is_narrow.any():
        effects[(effects > UNMEASURED) & is_narrow] = 0
        warn(
            f"Some new batches are left uncorrected: {listing(np.compress(is_narrow, new_names))}. "
            "They hold too few of the reference's cell types to tell a batch effect from biology. "
            "To correct them, map all cells of a sample together, and subset afterwards."
        )
    return replace(
        known, names=known.names + new_names, effects=np.hstack([known.effects, effects])
    )


def check_known_batches(model: Model, prior: NamedPrior, key: str | None) -> None:
    """Refuse a batch that has the name of one of the prior's, but other effects."""
    known = prior.batches
    if known is None or key not in (None, known.key):
        return
    rows = prior.locate(model.counts.gene_names, model.counts.matrix.shape[1])
    genes = np.flatnonzero(rows >= 0)
    genes = np.sort(genes[np.argsort(-prior.parameters.mu[rows[genes]])[:_CHECKED_GENES]])
    names, batch = read_batches(model.obs, known.key, optional=True)
    in_prior = pd.Index(known.names).get_indexer(names)
    checked = np.flatnonzero((in_prior >= 0) & (np.bincount(batch) >= _CHECKED_CELLS))
    if not checked.size:
        return

    options = FitOptions(ValueOptions(prior.target_sum or model.target_sum))
    abundant = Model(model.counts.select(genes), options, model.obs)
    known, sigma2 = known.select(rows[genes]), prior.parameters.sigma2[rows[genes]]
    sample = sample_batches(abundant, pd.Index(checked).get_indexer(batch))
    measured, is_narrow = _measure(sample, known, sigma2, rounds=1)
    stored = known.effects[:, in_prior[checked]]
    misfit = np.median(np.abs(measured - stored), axis=0)
    wrong = checked[~is_narrow & (misfit > _MISFIT + np.median(np.abs(stored), axis=0) / 2)]
    if wrong.size:
        msg = (
            f"The reference has batches named {listing(np.take(names, wrong))}, but their effects "
            f'do not fit the cells of that name in adata.obs["{known.key}"]. If these are new '
            "batches, rename them, or copy the column and pass the copy's name as batch_key."
        )
        raise RefusalError(msg)


def _measure(
    sample: BatchSample, known: BatchEffects, sigma2: Floats, rounds: int
) -> tuple[Floats, Mask]:
    """Give genes × batches of effects against the known states, and which batches are narrow."""
    rates = np.where(known.states > UNKNOWN, np.exp(known.states), 0)
    gene_weight = known.weight * (rates[:, 0] > 0)  # both are 0 for an unknown gene
    block, offset, batch = sample.block, sample.offset, sample.batch
    n_batches, n_jobs = sample.share.size, sample.model.counts.matrix.n_jobs
    effects: Floats = np.zeros((sigma2.size, n_batches))
    for _ in range(rounds):
        state = likeliest_states(block, offset, batch, rates, effects, gene_weight)
        sums = StateBatchSums.of(block, offset, state, batch, (rates.shape[1], n_batches))
        effects = fit_effects(sums, sigma2, sample.share, n_jobs, known.states).effects
    overlap = overlap_with_states(block, offset, batch, rates, effects, gene_weight)
    return effects, overlap < _MIN_OVERLAP
