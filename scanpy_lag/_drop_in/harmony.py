"""Run Harmony from our PCA with the batches' effects removed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy.linalg import orthogonal_procrustes

from .._input.covariates import as_names
from .._input.levels import check_levels
from .._input.newer_names import preset_key
from .._input.source import obs_column
from .._model.types import Floats
from .._steps.embedding_origin import HARMONY_NOTES, embedding_origin
from .._store.pca_record import pca_keys
from .calls import tables
from .calls.call import Call, replaces
from .calls.fallback import attempt, report_fallback
from .repeated_pca import pca_without_batches


def integrate(call: Call, basis: str, run_harmony: Callable[[AnnData], Floats | None]) -> Any:  # noqa: ANN401
    """Choose the scores to start from, run Harmony on them, and store the result with a note.

    `run_harmony` gets an object that has only those scores, under `basis`, and the batches'
    columns. As scanpy's function does, it adds its result to that object's obsm, or returns it.
    """
    adata = call.adata
    if not (isinstance(adata, AnnData) and "key" in call.obeyed and basis in adata.obsm):
        return call.in_scanpy()  # which raises the error
    given, keys = np.asarray(adata.obsm[basis]), as_names(call.obeyed["key"])
    columns = {name: obs_column(adata.obs, name, "key").array for name in keys}
    for name, labels in columns.items():
        check_levels(name, len(labels.unique()), adata.n_obs)
    without_batches, error = attempt(lambda: pca_without_batches(adata, keys, basis))
    scores = without_batches if error is None else given
    start = AnnData(obs=pd.DataFrame(columns, adata.obs_names), obsm={basis: scores})
    returned = run_harmony(start)
    adjusted_basis = next((key for key in start.obsm if key != basis), basis)
    result = start.obsm[adjusted_basis] if returned is None else returned
    if error is None:
        result = _into_axes_of(given, without_batches, result)
        note = {"backend": "scanpy_lag"}
    else:
        note = {"backend": "scanpy", "reason": report_fallback("the start of Harmony", error)}
    if returned is not None:
        return result

    note |= embedding_origin(adata, basis)._replace(batch_keys=tuple(keys)).note_for(result)
    adata.obsm[adjusted_basis] = result
    adata.uns[HARMONY_NOTES] = {**adata.uns.get(HARMONY_NOTES, {}), adjusted_basis: note}
    return None


def _into_axes_of(given: Floats, start: Floats, result: Floats) -> Floats:
    """Move `result` by the rotation and shift that bring `start` closest to `given`.

    `start` is a PCA of its own, so its axes differ from those that the user's loadings describe,
    and onto which `ingest` projects new cells. The move changes no distance between cells.
    """
    given_mean, start_mean = given.mean(axis=0, dtype=float), start.mean(axis=0, dtype=float)
    rotation, _ = orthogonal_procrustes(start - start_mean, given - given_mean)
    return ((result - start_mean) @ rotation + given_mean).astype(result.dtype, copy=False)


if hasattr(sc.pp, "harmony_integrate"):  # from scanpy 1.13 on

    @replaces(sc.pp.harmony_integrate, tables.HARMONY)
    def harmony_integrate(call: Call) -> Any:  # noqa: ANN401
        """Run scanpy's Harmony. On this package's PCA, start from it with the batches removed.

        The result is in the axes of that PCA, which stays as it is.
        ``uns["lag_harmony"]["pca_harmony"]["backend"]`` says what ran.
        """
        basis = call.obeyed.get("basis", pca_keys(preset_key("pca"))[0])
        return integrate(call, basis, lambda start: call.in_scanpy(adata=start))
