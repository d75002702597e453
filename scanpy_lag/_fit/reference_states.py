"""The states of a reference that was fitted without batches, for a query that has some."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import RefusalError
from .._store.fit_record import FitOptions, fit_keys
from .._store.named_prior import NamedPrior
from .._store.value_options import ValueOptions
from .batches import with_batches
from .model import LatentModel
from .step_input import find_model

_KEY = "(the reference)"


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
    checked = find_model(reference, key, n_jobs=n_jobs, corrects=True).model.checked
    rows = prior.locate(reference.var_names, reference.n_vars)
    genes = np.flatnonzero(rows >= 0)
    obs = pd.DataFrame({_KEY: _KEY}, np.arange(reference.n_obs).astype(str))
    options = FitOptions(ValueOptions(prior.target_sum or 1e6))
    model = with_batches(LatentModel(checked.select(genes), options, AnnData(obs=obs)), _KEY)
    position = pd.Index(rows[genes]).get_indexer(np.arange(prior.parameters.mu.size))
    return replace(prior, batches=model.batches.select(position))  # type: ignore[union-attr]
