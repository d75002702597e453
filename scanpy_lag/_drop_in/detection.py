"""scanpy's functions that count the cells in which a gene is detected, with a warning added."""

from typing import Any

import scanpy as sc
from anndata import AnnData

from .calls import tables
from .calls.call import Call, replaces
from .our_values import find_dense_values, warn_of


@replaces(sc.pp.filter_cells, tables.FILTER_CELLS)
def filter_cells(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's filter, with a warning if it reads the dense values of this package."""
    return _count_non_zeros(call)


@replaces(sc.pp.filter_genes, tables.FILTER_GENES)
def filter_genes(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's filter, with a warning if it reads the dense values of this package."""
    return _count_non_zeros(call)


@replaces(sc.pp.calculate_qc_metrics, tables.CALCULATE_QC_METRICS)
def calculate_qc_metrics(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's function, with a warning if it reads the dense values of this package."""
    return _count_non_zeros(call)


def _count_non_zeros(call: Call) -> Any:  # noqa: ANN401
    layer, use_raw = call.obeyed.get("layer"), bool(call.obeyed.get("use_raw"))
    if "obsm" in call.obeyed:
        return call.in_scanpy()
    warn_of(
        find_dense_values(call.adata, layer=layer, use_raw=use_raw),
        f"{call.table.name} takes every gene for detected in every cell",
        "Call it on the counts instead.",
    )
    return call.in_scanpy()


@replaces(sc.tl.filter_rank_genes_groups, tables.FILTER_RANK_GENES_GROUPS)
def filter_rank_genes_groups(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's filter, with a warning if it would count detection on our dense values."""
    given = call.obeyed
    key = given.get("key") or "rank_genes_groups"
    result = call.adata.uns.get(key, {}) if isinstance(call.adata, AnnData) else {}
    params = result.get("params", {})
    has_true_shares = "pts_rest" in result and params.get("backend") != "scanpy"
    if "layer" in given and given["layer"] != params.get("layer"):  # scanpy then counts anew
        has_true_shares = False
    if params and not has_true_shares:
        use_raw = params.get("use_raw") if given.get("use_raw") is None else given["use_raw"]
        warn_of(
            find_dense_values(call.adata, layer=given.get("layer"), use_raw=bool(use_raw)),
            "filter_rank_genes_groups takes every gene for detected in every cell",
            "Run rank_genes_groups with pts=True and without method, and filter again.",
        )
    return call.in_scanpy()
