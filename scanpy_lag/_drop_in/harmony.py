"""Harmony, by its own library, from our PCA with the batches' effects removed."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._input.covariates import as_names
from .._input.source import obs_column
from .._model.types import Floats
from .fallback import attempt, report_fallback
from .forward import replaces
from .harmony_start import pca_without_batches

#: The entry of uns that says, for each of Harmony's results, which PCA it started from.
NOTES = "lag_harmony"


def with_harmonypy(original: Callable[..., None]) -> Callable[..., None]:
    @replaces(original)
    def harmony_integrate(
        adata: AnnData,
        key: str | Sequence[str],
        basis: str = "X_pca",
        adjusted_basis: str = "X_pca_harmony",
        **kwargs: Any,  # noqa: ANN401
    ) -> None:
        """Run harmonypy. If `basis` is this package's PCA, start from it with `key` removed.

        `basis` stays as it is. ``uns["lag_harmony"][adjusted_basis]["backend"]`` says what ran.
        """
        try:
            import harmonypy
        except ImportError as error:
            msg = "harmony_integrate needs harmonypy. Run `pip install harmonypy`."
            raise ImportError(msg) from error

        def run(start: AnnData) -> Floats:
            scores = start.obsm[basis].astype(np.float64)
            result = np.asarray(harmonypy.run_harmony(scores, start.obs, key, **kwargs).Z_corr)
            return result if result.shape == scores.shape else result.T  # as before version 0.1

        _integrate(adata, key, basis, adjusted_basis, run)

    return harmony_integrate


def with_scanpys(original: Callable[..., None]) -> Callable[..., None]:
    @replaces(original)
    def harmony_integrate(adata: AnnData, key: str | Sequence[str], **kwargs: Any) -> None:  # noqa: ANN401
        """Run scanpy's Harmony. If `basis` is this package's PCA, start from it with `key` removed.

        `basis` stays as it is. ``uns["lag_harmony"][adjusted_basis]["backend"]`` says what ran.
        """
        basis = kwargs.get("basis", "X_pca")
        adjusted_basis = kwargs.get("adjusted_basis", "X_pca_harmony")

        def run(start: AnnData) -> Floats:
            original(start, key, **kwargs)
            return start.obsm[adjusted_basis]

        _integrate(adata, key, basis, adjusted_basis, run)

    return harmony_integrate


def _integrate(
    adata: AnnData,
    key: str | Sequence[str],
    basis: str,
    adjusted_basis: str,
    run: Callable[[AnnData], Floats],
) -> None:
    given, keys = np.asarray(adata.obsm[basis]), as_names(key)
    obs = pd.DataFrame(
        {name: obs_column(adata, name, "key").array for name in keys}, adata.obs_names
    )
    scores, error = attempt(lambda: pca_without_batches(adata, keys, basis))
    adata.obsm[adjusted_basis] = run(AnnData(obs=obs, obsm={basis: given if error else scores}))
    note = {"backend": "scanpy_lag"}
    if error is not None:
        note = {"backend": "scanpy", "reason": report_fallback("the start of Harmony", error)}
    adata.uns[NOTES] = {**adata.uns.get(NOTES, {}), adjusted_basis: note}
