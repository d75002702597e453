"""scanpy's functions that count non-zeros, which would take every latent log for a detection."""

from typing import Any

import scanpy as sc
from anndata import AnnData

from .calls import tables
from .calls.call import Call, replaces
from .our_values import find_dense_values, run_on_counts


@replaces(sc.pp.filter_cells, tables.FILTER_CELLS)
def filter_cells(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's filter, unless `X` holds latent logs."""
    return _filter(call)


@replaces(sc.pp.filter_genes, tables.FILTER_GENES)
def filter_genes(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's filter, unless `X` holds latent logs."""
    return _filter(call)


@replaces(sc.pp.calculate_qc_metrics, tables.CALCULATE_QC_METRICS)
def calculate_qc_metrics(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's function. In the place of latent logs, it reads their counts."""
    layer, use_raw = call.obeyed.get("layer"), bool(call.obeyed.get("use_raw"))
    if "obsm" in call.obeyed:
        return call.in_scanpy()
    values = find_dense_values(call.adata, layer=layer, use_raw=use_raw)
    return call.in_scanpy() if values is None else run_on_counts(call, values, logged=False)


def _filter(call: Call) -> Any:  # noqa: ANN401
    if values := find_dense_values(call.adata, layer=None):
        problem = f"{call.table.name} takes every gene for detected in every cell"
        raise values.refusal(problem, "Filter while X holds the counts or their log1p.")
    return call.in_scanpy()


@replaces(sc.tl.filter_rank_genes_groups, tables.FILTER_RANK_GENES_GROUPS)
def filter_rank_genes_groups(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's filter, on the counts if it would count detection on latent logs."""
    given = call.obeyed
    key = given.get("key") or "rank_genes_groups"
    result = call.adata.uns.get(key, {}) if isinstance(call.adata, AnnData) else {}
    params = result.get("params", {})
    has_true_shares = "pts_rest" in result and params.get("backend") != "scanpy"
    if "layer" in given and given["layer"] != params.get("layer"):  # scanpy then counts anew
        has_true_shares = False
    if params and not has_true_shares:
        use_raw = params.get("use_raw") if given.get("use_raw") is None else given["use_raw"]
        values = find_dense_values(call.adata, layer=given.get("layer"), use_raw=bool(use_raw))
        if values is not None:
            return run_on_counts(call, values, logged=True)
    return call.in_scanpy()
