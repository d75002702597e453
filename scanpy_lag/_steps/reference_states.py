"""The cell states of a reference that was fitted without batches, for a query that has some."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._counts.for_step import counts_for_step
from .._fit.batches import with_batches
from .._fit.model import Model
from .._fit.reuse import model_of
from .._messages import RefusalError
from .._store.fit_record import DEFAULT_KEY, FitOptions
from .._store.named_prior import NamedPrior
from .._store.stored import read_stored
from .._store.value_options import ValueOptions

_ONE_BATCH = "(the reference)"


def with_states(prior: NamedPrior, reference: object, key: str, n_jobs: int | None) -> NamedPrior:
    """Take all of the reference's cells for one batch, unless its prior has batches already."""
    if prior.batches is not None:
        return prior
    if not isinstance(reference, AnnData):
        msg = (
            "This prior has no cell states to measure a batch against. Fit it with batch_key (one "
            "batch will do), or pass the reference itself as prior."
        )
        raise RefusalError(msg)
    stored = read_stored(reference)
    stored = replace(stored, key=key if key in stored.fit_keys else DEFAULT_KEY)
    counts = model_of(counts_for_step(stored, n_jobs=n_jobs), stored).counts
    rows = prior.locate(reference.var_names, reference.n_vars)
    genes = np.flatnonzero(rows >= 0)
    obs = pd.DataFrame({_ONE_BATCH: _ONE_BATCH}, np.arange(reference.n_obs).astype(str))
    options = FitOptions(ValueOptions(prior.target_sum or 1e6))
    batches = with_batches(Model(counts.select(genes), options, obs), _ONE_BATCH).batches
    assert batches is not None
    in_order_of_prior = pd.Index(rows[genes]).get_indexer(np.arange(prior.parameters.mu.size))
    return replace(prior, batches=batches.select(in_order_of_prior))
