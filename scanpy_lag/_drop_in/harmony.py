"""Harmony, by its own library, from our PCA with the batches' effects removed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._analysis.fitted.batches import with_batches
from .._analysis.fitted.projection import project
from .._analysis.fitted.space import fit_space
from .._checks.messages import RefusalError
from .._input.columns.covariates import as_names, read_batches
from .._input.source import column, obs_column
from .._model.types import Floats
from .._store.formats.pca_record import read_space
from .._store.formats.records import in_memory
from .fallback import attempt, report_fallback
from .forward import replaces
from .pca import corrected_model

#: The entry of uns that says, for each of Harmony's results, which PCA it started from.
NOTES = "lag_harmony"
_CHECKED_CELLS = 100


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
    scores, error = attempt(lambda: _without_batches(adata, keys, basis))
    adata.obsm[adjusted_basis] = run(AnnData(obs=obs, obsm={basis: given if error else scores}))
    note = {"backend": "scanpy_lag"}
    if error is not None:
        note = {"backend": "scanpy", "reason": report_fallback("the start of Harmony", error)}
    adata.uns[NOTES] = {**adata.uns.get(NOTES, {}), adjusted_basis: note}


def _without_batches(adata: AnnData, keys: list[str], basis: str) -> Floats:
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
