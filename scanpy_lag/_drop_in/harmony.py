"""Run Harmony from our PCA with the batches' effects removed."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData

from .._input.covariates import as_names
from .._input.source import obs_column
from .._model.types import Floats
from .fallback import attempt, report_fallback
from .forward import replaces
from .harmony_start import pca_without_batches

#: The entry of uns that says, for each of Harmony's results, which PCA it started from.
NOTES = "lag_harmony"


def integrate(
    adata: AnnData,
    key: str | Sequence[str],
    basis: str,
    adjusted_basis: str,
    run_harmony: Callable[[AnnData], Floats],
) -> None:
    """Choose the scores to start from, run Harmony on them, and store the result with a note.

    `run_harmony` gets an object that has only those scores, under `basis`, and the columns `key`.
    """
    given, keys = np.asarray(adata.obsm[basis]), as_names(key)
    columns = {name: obs_column(adata, name, "key").array for name in keys}
    without_batches, error = attempt(lambda: pca_without_batches(adata, keys, basis))
    scores = without_batches if error is None else given
    start = AnnData(obs=pd.DataFrame(columns, adata.obs_names), obsm={basis: scores})
    adata.obsm[adjusted_basis] = run_harmony(start)
    note = {"backend": "scanpy_lag"}
    if error is not None:
        note = {"backend": "scanpy", "reason": report_fallback("the start of Harmony", error)}
    adata.uns[NOTES] = {**adata.uns.get(NOTES, {}), adjusted_basis: note}


def run_in_scanpy(
    original: Callable[..., None],
    adata: AnnData,
    key: str | Sequence[str],
    basis: str,
    adjusted_basis: str,
    options: dict[str, Any],
) -> None:
    """Integrate with `original`, one of scanpy's two functions called `harmony_integrate`."""

    def run_harmony(start: AnnData) -> Floats:
        original(start, key, basis=basis, adjusted_basis=adjusted_basis, **options)
        return start.obsm[adjusted_basis]

    integrate(adata, key, basis, adjusted_basis, run_harmony)


if hasattr(sc.pp, "harmony_integrate"):  # from scanpy 1.13 on

    @replaces(sc.pp.harmony_integrate)
    def harmony_integrate(
        adata: AnnData,
        key: str | Sequence[str],
        *,
        basis: str = "X_pca",
        adjusted_basis: str = "X_pca_harmony",
        **kwargs: Any,  # noqa: ANN401
    ) -> None:
        """Run scanpy's Harmony. If `basis` is this package's PCA, start from it with `key` removed.

        `basis` stays as it is. ``uns["lag_harmony"][adjusted_basis]["backend"]`` says what ran.
        """
        run_in_scanpy(sc.pp.harmony_integrate, adata, key, basis, adjusted_basis, kwargs)
