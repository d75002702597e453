"""Our PCA, repeated with one change: without batches for Harmony, uncorrected for `dpt`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._fit.batches import with_batches
from .._fit.genes import fit_genes
from .._fit.model import Model
from .._fit.pca_space import fit_pca
from .._input.covariates import as_names, read_batches
from .._input.source import column
from .._messages import RefusalError
from .._model.types import Floats, Ints
from .._steps.as_in_scanpy import model_as_in_scanpy
from .._steps.embedding_origin import (
    embedding_origin,
    our_pca_key,
    pca_with_axes,
    project_some_cells,
)
from .._steps.pca import with_corrections
from .._store.pca_record import PcaSpace, read_space
from .._store.records import in_memory
from .._store.stored import read_stored

#: Cells that are projected again may differ from `basis` by this share of the scores' standard
#: deviation. If they differ more, the scores or the counts have been changed since the PCA.
_TOLERANCE = 0.05


def pca_without_batches(adata: AnnData, keys: list[str], basis: str) -> Floats:
    """Repeat the PCA that gave `basis`, with the same genes and corrections, and `keys` removed."""
    uns_key, scores = our_pca_key(adata, basis), np.asarray(adata.obsm[basis])
    not_ours = f'adata.obsm["{basis}"] is not this package\'s PCA of these counts'
    if uns_key is None:
        raise RefusalError(not_ours)
    space = read_space(adata, uns_key)
    model, genes = _input_of(adata, uns_key)
    if not _reproduces(model, space, scores):
        raise RefusalError(not_ours)
    correct = space.embedding.depth is not None
    return _repeat(model.select(genes), keys, scores.shape[1], correct=correct)


def pca_without_corrections(adata: AnnData, obsm_key: str) -> Floats:
    """Repeat the PCA behind an embedding with `correct=False`. Removed batches stay removed."""
    origin = embedding_origin(adata, obsm_key)
    uns_key = pca_with_axes(adata, origin.axes) or our_pca_key(adata, obsm_key)
    if uns_key is None:
        msg = f'adata.uns no longer holds the PCA that gave adata.obsm["{obsm_key}"]'
        raise RefusalError(msg)
    record = adata.uns[uns_key]
    keys = list(origin.batch_keys) or as_names(in_memory(record["params"]).get("batch_key"))
    model, genes = _input_of(adata, uns_key)
    n_comps = min(len(record["variance"]), adata.n_obs - 1, genes.size - 1)
    return _repeat(model.select(genes), keys, n_comps, correct=False)


def _input_of(adata: AnnData, uns_key: str) -> tuple[Model, Ints]:
    """Find the counts that a stored PCA read, and the positions of its genes."""
    space, params = read_space(adata, uns_key), in_memory(adata.uns[uns_key]["params"])
    genes = np.flatnonzero(space.prior.locate(adata.var_names, adata.n_vars) >= 0)
    return model_as_in_scanpy(read_stored(adata), params.get("layer"), genes=genes), genes


def _repeat(model: Model, batch_keys: list[str], n_comps: int, *, correct: bool) -> Floats:
    regress = model.counts.removed.numbers
    model = with_corrections(model.with_design(model.options, model.batches))
    model = _removing_batches(model, batch_keys, regress) if batch_keys else model
    rng = np.random.default_rng(0)
    pca = fit_pca(fit_genes(model), n_comps, rng, correct=correct, regress=regress)
    return pca.scores[:, :n_comps]


def _reproduces(model: Model, space: PcaSpace, scores: Floats) -> bool:
    """Tell whether some cells get these scores again."""
    cells, again = project_some_cells(model, space)
    again = again[:, : scores.shape[1]]
    if again.shape[1] < scores.shape[1]:
        return False
    return bool(np.abs(again - scores[cells]).max() <= _TOLERANCE * again.std())


def _removing_batches(model: Model, keys: list[str], regress: Sequence[str]) -> Model:
    """Several keys act as one, with a batch for each combination of their labels."""
    labels = [np.take(*read_batches(model.obs, key)) for key in keys]
    needed = [*(each.name for each in model.options.covariates), *regress]
    obs = {name: column(model.obs, name).array for name in needed}
    batch_key = " and ".join(keys)
    obs[batch_key] = pd.Categorical([" ".join(of_cell) for of_cell in zip(*labels, strict=True)])
    other_covariates = tuple(each for each in model.options.covariates if each.name not in keys)
    options = replace(model.options, covariates=other_covariates)
    return with_batches(Model(model.counts, options, pd.DataFrame(obs)), batch_key)
