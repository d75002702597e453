from typing import Any

import scanpy as sc
from anndata import AnnData

from .fallback import Call
from .forward import replaces
from .our_values import find_dense_values, warn_of


@replaces(sc.tl.filter_rank_genes_groups)
def filter_rank_genes_groups(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Run scanpy's filter, with a warning if it would count detection on our dense values."""
    original = sc.tl.filter_rank_genes_groups
    call = Call("tl.filter_rank_genes_groups", original, args, kwargs, ("adata", "key"))
    key = call.arguments.get("key") or "rank_genes_groups"
    result = call.adata.uns.get(key, {}) if isinstance(call.adata, AnnData) else {}
    params = result.get("params", {})
    has_true_shares = "pts_rest" in result and params.get("backend") != "scanpy"
    if params and not has_true_shares:
        use_raw = params.get("use_raw") if kwargs.get("use_raw") is None else kwargs["use_raw"]
        warn_of(
            find_dense_values(call.adata, layer=None, use_raw=bool(use_raw)),
            "filter_rank_genes_groups takes every gene for detected in every cell",
            "Run rank_genes_groups with pts=True and without method, and filter again.",
        )
    return call.in_scanpy()
