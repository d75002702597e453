from typing import Any

import pandas as pd
import scanpy as sc
from anndata import AnnData

from .._steps.markers.rank import check_other_arguments, rank_groups
from .._store.ownership import require_free
from .fallback import Call
from .forward import replaces
from .our_values import find_dense_values, warn_of
from .step_input import find_uncorrected

_OBEYED = ("groupby", "groups", "reference", "n_genes", "pts", "key_added", "mask_var", "copy")
_OBEYED += ("use_raw", "layer", "corr_method", "rankby_abs", "sample_key", "covariates")  # type: ignore[assignment]
_HARMLESS = {"method": (None,), "tie_correct": (False,)}


@replaces(sc.tl.rank_genes_groups)
def rank_genes_groups(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Rank genes with a test that accounts for depth, :func:`scanpy_lag.tl.rank_genes_groups`.

    As in scanpy, "rest" includes cells without a label. With `sample_key`, samples are the units
    of the test. Otherwise it is scanpy's test with any `method` but ``"lag"``, without counts, or
    if the values that scanpy would read were corrected. ``params["backend"]`` says which ran.
    """
    call = Call("tl.rank_genes_groups", sc.tl.rank_genes_groups, args, kwargs, ("adata", "groupby"))
    key = kwargs.get("key_added") or "rank_genes_groups"
    if isinstance(call.adata, AnnData):
        require_free(call.adata, [("uns", key)])
    # scanpy's test would take these arguments, and ignore them.
    only_ours = any(kwargs.get(name) is not None for name in ("sample_key", "covariates"))
    forced = only_ours or kwargs.get("method") == "lag"
    return call.run(
        lambda: _ours(call, key, forced=forced),
        key,
        forced=forced,
        before_scanpy=lambda: _warn_on_dense_values(call),
    )


def _warn_on_dense_values(call: Call) -> None:
    given = call.arguments
    warn_of(
        find_dense_values(call.adata, layer=given.get("layer"), use_raw=given.get("use_raw")),
        "scanpy's tests give wrong p-values, fold changes or pts",
        "Omit method to get this package's test, which reads the counts, or test log-normalised "
        "values.",
    )


def _ours(call: Call, key: str, *, forced: bool) -> AnnData | None:
    adata = call.adata
    others = call.arguments if forced else call.options(_OBEYED, _HARMLESS)
    options = {name: others.pop(name) for name in _OBEYED if name in others}
    others.pop("adata", None)
    lag_key, n_jobs = others.pop("lag_key", "lag"), others.pop("n_jobs", None)
    check_other_arguments(others)
    layer, use_raw = options.pop("layer", None), options.pop("use_raw", None)
    if use_raw is None:  # scanpy's default
        use_raw = getattr(adata, "raw", None) is not None and layer is None

    step = find_uncorrected(
        adata, forced=forced, key=lag_key, layer=layer, use_raw=bool(use_raw), n_jobs=n_jobs
    )
    # scanpy's plots of markers expect values on the scale of log1p, so they keep to X.
    for_plots = None if layer == step.key else layer
    result = rank_groups(adata, step, layer_for_plots=for_plots, with_unlabelled=True, **options)
    target = adata if result is None else result
    if isinstance(target.obs, pd.DataFrame):
        target.strings_to_categoricals()  # as scanpy's test does, and notebooks rely on
    return result
