"""The cell states of a reference that was fitted without batches, for a query that has some."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._counts import policies
from .._messages import RefusalError
from .._store.fit_record import FitOptions, fit_keys
from .._store.named_prior import NamedPrior
from .._store.value_options import ValueOptions
from .batches import with_batches
from .find_step_input import find_step_input
from .model import Model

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
    key = key if key in fit_keys(reference) else "lag"
    counts = find_step_input(reference, policies.CORRECTING_STEP, key=key, n_jobs=n_jobs).counts
    rows = prior.locate(reference.var_names, reference.n_vars)
    genes = np.flatnonzero(rows >= 0)
    obs = pd.DataFrame({_ONE_BATCH: _ONE_BATCH}, np.arange(reference.n_obs).astype(str))
    options = FitOptions(ValueOptions(prior.target_sum or 1e6))
    batches = with_batches(
        Model(counts.select(genes), options, AnnData(obs=obs)), _ONE_BATCH
    ).batches
    assert batches is not None
    in_order_of_prior = pd.Index(rows[genes]).get_indexer(np.arange(prior.parameters.mu.size))
    return replace(prior, batches=batches.select(in_order_of_prior))
