"""Run Harmony from our PCA with the batches' effects removed."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy.linalg import orthogonal_procrustes

from .._input.covariates import as_names
from .._input.source import obs_column
from .._model.types import Floats
from .._steps.embedding_origin import HARMONY_NOTES, embedding_origin
from .calls import tables
from .calls.call import Call, replaces
from .calls.fallback import attempt, report_fallback
from .harmony_start import pca_without_batches


def integrate(call: Call, run_harmony: Callable[[AnnData], Floats]) -> None:
    """Choose the scores to start from, run Harmony on them, and store the result with a note.

    `run_harmony` gets an object that has only those scores, under `basis`, and the columns `key`.
    """
    adata, basis = call.adata, call.arguments.get("basis", "X_pca")
    adjusted_basis = call.arguments.get("adjusted_basis", "X_pca_harmony")
    given, keys = np.asarray(adata.obsm[basis]), as_names(call.arguments["key"])
    columns = {name: obs_column(adata, name, "key").array for name in keys}
    without_batches, error = attempt(lambda: pca_without_batches(adata, keys, basis))
    scores = without_batches if error is None else given
    result = run_harmony(AnnData(obs=pd.DataFrame(columns, adata.obs_names), obsm={basis: scores}))
    if error is None:
        result = _into_axes_of(given, without_batches, result)
        note = {"backend": "scanpy_lag"}
    else:
        note = {"backend": "scanpy", "reason": report_fallback("the start of Harmony", error)}

    note |= embedding_origin(adata, basis).note_for(result)
    adata.obsm[adjusted_basis] = result
    adata.uns[HARMONY_NOTES] = {**adata.uns.get(HARMONY_NOTES, {}), adjusted_basis: note}


def _into_axes_of(given: Floats, start: Floats, result: Floats) -> Floats:
    """Move `result` by the rotation and shift that bring `start` closest to `given`.

    `start` is a PCA of its own, so its axes differ from those that the user's loadings describe,
    and onto which `ingest` projects new cells. The move changes no distance between cells.
    """
    given_mean, start_mean = given.mean(axis=0, dtype=float), start.mean(axis=0, dtype=float)
    rotation, _ = orthogonal_procrustes(start - start_mean, given - given_mean)
    return ((result - start_mean) @ rotation + given_mean).astype(result.dtype, copy=False)


def run_in_scanpy(call: Call) -> None:
    """Integrate with one of scanpy's two functions called `harmony_integrate`."""

    def run_harmony(start: AnnData) -> Floats:
        call.in_scanpy(adata=start)
        return start.obsm[call.arguments.get("adjusted_basis", "X_pca_harmony")]

    integrate(call, run_harmony)


if hasattr(sc.pp, "harmony_integrate"):  # from scanpy 1.13 on

    @replaces(sc.pp.harmony_integrate, tables.HARMONY)
    def harmony_integrate(call: Call) -> None:
        """Run scanpy's Harmony. If `basis` is this package's PCA, start from it with `key` removed.

        The result is in the axes of `basis`, which stays as it is.
        ``uns["lag_harmony"][adjusted_basis]["backend"]`` says what ran.
        """
        run_in_scanpy(call)
