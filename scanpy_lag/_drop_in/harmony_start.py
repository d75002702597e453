"""The scores that Harmony starts from: our PCA, repeated with the batches removed."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._fit.batches import with_batches
from .._fit.pca_space import fit_space
from .._input.covariates import read_batches
from .._input.source import column
from .._messages import RefusalError
from .._model.types import Floats
from .._steps.projection import project
from .._store.pca_record import read_space
from .._store.records import in_memory
from .pca import corrected_model

_CHECKED_CELLS = 100


def pca_without_batches(adata: AnnData, keys: list[str], basis: str) -> Floats:
    """Repeat the PCA that gave `basis`, with the same genes and corrections."""
    uns_key, given = "pca" if basis == "X_pca" else basis, adata.obsm[basis]
    not_ours = f'adata.obsm["{basis}"] is not this package\'s PCA of these counts'
    if "lag" not in adata.uns.get(uns_key, {}):
        raise RefusalError(not_ours)
    space, params = read_space(adata, uns_key), in_memory(adata.uns[uns_key]["params"])
    rows = space.prior.locate(adata.var_names, adata.n_vars)
    _, model, numbers = corrected_model(adata, np.flatnonzero(rows >= 0), params.get("layer"))

    cells = np.unique(np.linspace(0, adata.n_obs - 1, _CHECKED_CELLS).astype(int))
    used = [each.name for each in space.prior.covariates] + [params.get("batch_key"), *numbers]
    again = project(model.take(cells, *filter(None, used)), space)[2][:, : given.shape[1]]
    if again.shape[1] < given.shape[1] or np.abs(again - given[cells]).max() > 0.05 * again.std():
        raise RefusalError(not_ours)

    # Several keys act as one, with a batch for each combination.
    labels = [np.take(*read_batches(adata, key)) for key in keys]
    obs = {each.name: column(adata.obs, each.name).array for each in model.options.covariates}
    obs |= {name: column(adata.obs, name).array for name in numbers}
    obs[name := " and ".join(keys)] = pd.Categorical(list(map(" ".join, zip(*labels, strict=True))))
    others = tuple(each for each in model.options.covariates if each.name not in keys)
    model = replace(
        model,
        adata=AnnData(obs=pd.DataFrame(obs, adata.obs_names)),
        options=replace(model.options, covariates=others),
        batches=None,
    )
    n_comps, rng = given.shape[1], np.random.default_rng(0)
    return fit_space(with_batches(model, name), n_comps, rng, regress=numbers)[2][:, :n_comps]
