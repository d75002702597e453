from typing import Any

import pandas as pd
import scanpy as sc

from .. import pp
from .._analysis.variable_genes import N_TOP_GENES, select_variable_genes
from .._checks.options import positive_integer
from .explain_x import require_uncorrected
from .fallback import Call, find_sure_counts
from .forward import replaces

_OBEYED = ("n_top_genes", "batch_key", "subset", "inplace", "rank_by")
_HARMLESS = {"layer": (None, "lag"), "check_values": None, "filter_unexpressed_genes": None}


@replaces(sc.pp.highly_variable_genes)
def highly_variable_genes(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Select the 2,000 genes whose latent logs share the most variance with others.

    That is :func:`scanpy_lag.pp.highly_variable_genes` with ``rank_by="shared"``.
    It is scanpy's selection with a cut-off, a `layer` or any `flavor` but ``"lag"``, without
    counts, or after `X` was corrected. ``uns["hvg"]["params"]["backend"]`` says which ran.
    """
    call = Call("pp.highly_variable_genes", sc.pp.highly_variable_genes, args, kwargs, ("adata",))
    key = "hvg" if kwargs.get("inplace", True) else None
    if kwargs.get("flavor") == "lag":
        return call.run(
            lambda: pp.highly_variable_genes(*args, **{"rank_by": "shared", **kwargs}),
            key,
            forced=True,
        )
    was_ours = getattr(call.adata, "uns", {}).get("hvg", {}).get("flavor") == "lag"
    result = call.run(lambda: _ours(call), key)
    if key and was_ours and call.adata.uns[key]["flavor"] in ("seurat", "cell_ranger"):
        call.adata.var.drop(columns="highly_variable_rank", inplace=True, errors="ignore")
    return result


def _ours(call: Call) -> pd.DataFrame | None:
    given = call.options(_OBEYED, _HARMLESS)
    n_top_genes = given.pop("n_top_genes", None)
    n_top_genes = positive_integer(
        N_TOP_GENES if n_top_genes is None else n_top_genes, "n_top_genes"
    )
    found = find_sure_counts(call.adata)
    require_uncorrected(call.adata, found)
    return select_variable_genes(call.adata, found, n_top_genes, **{"rank_by": "shared", **given})
