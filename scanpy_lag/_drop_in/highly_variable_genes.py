from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc

from .._input.covariates import read_labels
from .._input.levels import check_levels
from .._input.source import Source
from .._model.types import Floats
from .._steps.variable_genes import check_selection, select_variable_genes
from .calls import tables
from .calls.call import Call, replaces
from .dispersions import scanpys_columns
from .model import read_call
from .our_values import find_dense_values


@replaces(sc.pp.highly_variable_genes, tables.HIGHLY_VARIABLE_GENES)
def highly_variable_genes(call: Call) -> Any:  # noqa: ANN401
    """Select the 2,000 genes whose latent logs share the most variance with others.

    That is :func:`scanpy_lag.pp.highly_variable_genes` with ``rank_by="shared"``. The measure is in
    ``var["lag_variance"]``; ``means``, ``dispersions`` and ``dispersions_norm`` are scanpy's.
    It is scanpy's selection with a cut-off or any `flavor` but ``"lag"``, without counts, or after
    a correction. ``uns["hvg"]["params"]["backend"]`` says which ran.
    """
    was_ours = _flavor(call) == "lag"
    result = call.run(lambda: _ours(call), "hvg", lambda: _scanpys(call))
    if was_ours and _flavor(call) in ("seurat", "cell_ranger"):
        # These flavours write no ranks, so ours from an earlier call would be left standing.
        call.adata.var.drop(columns="highly_variable_rank", inplace=True, errors="ignore")
    return result


def _flavor(call: Call) -> str | None:
    """Tell which selection the object has now."""
    return getattr(call.adata, "uns", {}).get("hvg", {}).get("flavor")


def _scanpys(call: Call) -> Any:  # noqa: ANN401
    batch_key = call.obeyed.get("batch_key")
    if batch_key is not None and batch_key in getattr(call.adata, "obs", ()):
        # With a batch for each cell, scanpy would fail or run for hours.
        batches = read_labels(call.adata.obs, batch_key, "batch_key")
        check_levels(batch_key, len(batches.categories), len(batches))
    values = find_dense_values(call.adata, layer=call.obeyed.get("layer"))
    uses_cut_offs = call.obeyed.get("n_top_genes") is None
    if values is not None and (uses_cut_offs or not values.has_factors):
        problem = "scanpy's selection picks the wrong genes"
        raise values.refusal(problem, "Omit flavor and the cut-offs, to get this package's.")
    return call.in_scanpy()


def _ours(call: Call) -> pd.DataFrame | None:
    given = call.obeyed
    # With flavor="lag", the second argument is n_top_genes, as in `sl.pp.highly_variable_genes`.
    n_top_genes = call.unnamed[0] if call.unnamed else given.get("n_top_genes")
    rank_by = given.get("rank_by", "shared")
    n_top_genes = check_selection(n_top_genes, rank_by, call.handed_back)

    stored, model = read_call(call)
    return select_variable_genes(
        call.adata,
        stored,
        model,
        n_top_genes,
        batch_key=given.get("batch_key"),
        subset=given.get("subset", False),
        inplace=given.get("inplace", True),
        rank_by=rank_by,
        scanpy_columns=_columns_of_scanpy(call, model.counts.source, stored.notes.log_base),
    )


def _columns_of_scanpy(call: Call, source: Source, base: float | None) -> dict[str, Floats]:
    batch_key, batch = call.obeyed.get("batch_key"), np.zeros(call.adata.n_obs, np.int64)
    if batch_key is not None:
        batch += read_labels(call.adata.obs, batch_key, "batch_key").codes
    only_seen = batch_key is not None or bool(call.obeyed.get("filter_unexpressed_genes"))
    return scanpys_columns(source, base, batch, call.obeyed.get("n_jobs"), only_seen=only_seen)
