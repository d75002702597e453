from typing import Any

import pandas as pd
import scanpy as sc
from anndata import AnnData

from .._fit.step_input import find_model
from .._steps.markers.rank import check_other_arguments, rank_groups
from .._store.ownership import require_free
from .fallback import Call, require_uncorrected
from .forward import replaces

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
    return call.run(lambda: _ours(call, key, forced=forced), key, forced=forced)


def _ours(call: Call, key: str, *, forced: bool) -> AnnData | None:
    adata, rest = call.adata, call.arguments if forced else call.options(_OBEYED, _HARMLESS)
    given = {name: rest.pop(name) for name in _OBEYED if name in rest}
    rest.pop("adata", None)
    lag_key, n_jobs, layer = (
        rest.pop("lag_key", "lag"),
        rest.pop("n_jobs", None),
        given.pop("layer", None),
    )
    check_other_arguments(rest)
    if (use_raw := given.pop("use_raw", None)) is None:
        use_raw = getattr(adata, "raw", None) is not None and layer is None
    where = {"layer": layer, "use_raw": bool(use_raw), "n_jobs": n_jobs}
    found = find_model(adata, lag_key, strict=not forced, as_shown=True, **where)
    if not forced:
        require_uncorrected(found)
    shown = None if layer == lag_key else layer  # scanpy's plots are not right on latent logs
    result = rank_groups(adata, found, shown_layer=shown, with_unlabelled=True, **given)
    target = adata if result is None else result
    if isinstance(target.obs, pd.DataFrame):
        target.strings_to_categoricals()  # as scanpy's test does, and notebooks rely on
    return result
