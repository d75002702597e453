from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc

from .._input.covariates import read_labels
from .._input.source import Source
from .._model.types import Floats
from .._steps.variable_genes import check_selection, select_variable_genes
from .dispersions import scanpys_columns
from .fallback import Call
from .forward import replaces
from .our_values import find_dense_values, warn_of
from .step_input import find_uncorrected

_PASSED_ON = ("batch_key", "subset", "inplace")
#: The arguments that our selection obeys, and those that do not ask for scanpy's at any value.
_OBEYED = ("n_top_genes", "rank_by", "layer", *_PASSED_ON)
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
    result = call.run(
        lambda: _ours(call, forced=forced),
        key,
        forced=forced,
        before_scanpy=lambda: _warn_on_dense_values(call),
    )
    if key and was_ours and call.adata.uns[key]["flavor"] in ("seurat", "cell_ranger"):
        # These flavours write no ranks, so ours from an earlier call would be left standing.
        call.adata.var.drop(columns="highly_variable_rank", inplace=True, errors="ignore")
    return result


def _warn_on_dense_values(call: Call) -> None:
    values = find_dense_values(call.adata, layer=call.kwargs.get("layer"))
    uses_cut_offs = call.kwargs.get("n_top_genes") is None
    if values is not None and (values.follow_depth or uses_cut_offs):
        warn_of(
            values,
            "scanpy's selection picks the wrong genes",
            "Give n_top_genes, and omit flavor and the cut-offs, to get this package's selection.",
        )


def _ours(call: Call, *, forced: bool) -> pd.DataFrame | None:
    arguments = dict(call.kwargs if forced else call.options(_OBEYED, _HARMLESS))
    arguments.pop("adata", None)
    n_top_genes = arguments.pop("n_top_genes", None)
    if len(call.args) > 1:
        n_top_genes = call.args[1]
    rank_by, key = arguments.pop("rank_by", "shared"), arguments.pop("lag_key", "lag")
    layer, n_jobs = arguments.pop("layer", None), arguments.pop("n_jobs", None)
    options = {name: arguments.pop(name) for name in _PASSED_ON if name in arguments}
    n_top_genes = check_selection(n_top_genes, rank_by, arguments)

    step = find_uncorrected(call.adata, forced=forced, key=key, layer=layer, n_jobs=n_jobs)
    columns = _columns_of_scanpy(call, step.counts.source, n_jobs)
    return select_variable_genes(
        call.adata, step, n_top_genes, rank_by=rank_by, scanpy_columns=columns, **options
    )


def _columns_of_scanpy(call: Call, source: Source, n_jobs: int | None) -> dict[str, Floats]:
    batch_key, batch = call.kwargs.get("batch_key"), np.zeros(call.adata.n_obs, np.int64)
    if batch_key is not None:
        batch += read_labels(call.adata, batch_key, "batch_key").codes
    only_seen = batch_key is not None or bool(call.kwargs.get("filter_unexpressed_genes"))
    return scanpys_columns(source, batch, n_jobs, only_seen=only_seen)
