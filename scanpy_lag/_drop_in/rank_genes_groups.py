from typing import Any

import scanpy as sc
from anndata import AnnData

from .. import tl
from .explain_x import require_uncorrected
from .fallback import Call, find_sure_counts
from .forward import replaces

_OBEYED = ("groupby", "groups", "reference", "n_genes", "pts", "key_added", "mask_var", "copy")
_OBEYED += ("use_raw", "corr_method", "rankby_abs")  # type: ignore[assignment]
_HARMLESS = {"method": (None,), "layer": (None, "lag"), "tie_correct": (False,)}


@replaces(sc.tl.rank_genes_groups)
def rank_genes_groups(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Rank genes with a test that accounts for depth, :func:`scanpy_lag.tl.rank_genes_groups`.

    It is scanpy's test with a `layer` or any `method` but ``"lag"``, without counts, or if the
    values that scanpy would read were corrected. ``params["backend"]`` says which ran.
    """
    call = Call("tl.rank_genes_groups", sc.tl.rank_genes_groups, args, kwargs, ("adata", "groupby"))
    key, forced = kwargs.get("key_added") or "rank_genes_groups", kwargs.get("method") == "lag"
    return call.run(lambda: _ours(call, key, forced=forced), key, forced=forced)


def _ours(call: Call, key: str, *, forced: bool) -> AnnData | None:
    adata = call.adata
    given = call.arguments if forced else {"adata": adata, **call.options(_OBEYED, _HARMLESS)}
    if given.get("use_raw") is None:
        given["use_raw"] = adata.raw is not None and call.kwargs.get("layer") is None
    if not forced:
        found = find_sure_counts(adata, use_raw=given["use_raw"])
        if not given["use_raw"]:
            require_uncorrected(adata, found)
    result = tl.rank_genes_groups(**given)
    target = adata if result is None else result
    target.uns[key]["params"]["layer"] = None  # scanpy's plots are right on X
    target.strings_to_categoricals()  # as scanpy's test does, and notebooks rely on
    return result
