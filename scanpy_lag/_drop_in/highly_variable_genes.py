from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc

from .._fit.step_input import find_model
from .._input.covariates import read_labels
from .._steps.variable_genes import check_selection, select_variable_genes
from .dispersions import scanpys_columns
from .fallback import Call, require_uncorrected
from .forward import replaces

_OBEYED = ("n_top_genes", "batch_key", "subset", "inplace", "rank_by", "layer")
_HARMLESS = dict.fromkeys(("check_values", "filter_unexpressed_genes"))


@replaces(sc.pp.highly_variable_genes)
def highly_variable_genes(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Select the 2,000 genes whose latent logs share the most variance with others.

    That is :func:`scanpy_lag.pp.highly_variable_genes` with ``rank_by="shared"``. The measure is in
    ``var["lag_variance"]``; ``means``, ``dispersions`` and ``dispersions_norm`` are scanpy's.
    It is scanpy's selection with a cut-off or any `flavor` but ``"lag"``, without counts, or after
    a correction. ``uns["hvg"]["params"]["backend"]`` says which ran.
    """
    call = Call("pp.highly_variable_genes", sc.pp.highly_variable_genes, args, kwargs, ("adata",))
    key, forced = "hvg" if kwargs.get("inplace", True) else None, kwargs.get("flavor") == "lag"
    was_ours = getattr(call.adata, "uns", {}).get("hvg", {}).get("flavor") == "lag"
    result = call.run(lambda: _ours(call, forced=forced), key, forced=forced)
    if key and was_ours and call.adata.uns[key]["flavor"] in ("seurat", "cell_ranger"):
        call.adata.var.drop(columns="highly_variable_rank", inplace=True, errors="ignore")
    return result


def _ours(call: Call, *, forced: bool) -> pd.DataFrame | None:
    given: dict[str, Any] = {"rank_by": "shared"}
    given |= call.kwargs if forced else call.options(_OBEYED, _HARMLESS)
    if len(call.args) > 1:
        given["n_top_genes"] = call.args[1]
    given.pop("adata", None)
    key, where = given.pop("lag_key", "lag"), {k: given.pop(k, None) for k in ("layer", "n_jobs")}
    options = {
        name: given.pop(name) for name in ("batch_key", "subset", "inplace") if name in given
    }
    rank_by = given.pop("rank_by")
    n_top_genes = check_selection(given.pop("n_top_genes", None), rank_by, given)
    found = find_model(call.adata, key, strict=not forced, as_shown=True, **where)
    if not forced:
        require_uncorrected(found)
    source, batch = found.origin.source, np.zeros(call.adata.n_obs, np.int64)
    if batched := options.get("batch_key") is not None:
        batch += read_labels(call.adata, options["batch_key"], "batch_key").codes
    only_seen = batched or bool(call.kwargs.get("filter_unexpressed_genes"))
    shown = scanpys_columns(source, batch, where["n_jobs"], only_seen=only_seen)
    return select_variable_genes(
        call.adata, found, n_top_genes, rank_by=rank_by, shown=shown, **options
    )
