"""scanpy's scores of gene sets, with a warning where they mislead on the latent logs."""

from typing import Any

import scanpy as sc

from .calls import tables
from .calls.call import Call, replaces
from .our_values import DenseValues, find_dense_values, warn_of


@replaces(sc.tl.score_genes, tables.SCORE_GENES)
def score_genes(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's score, with a warning if it reads latent logs without factors."""
    values = _values_to_score(call)
    if values is not None and values.follow_depth:
        warn_of(
            values,
            "scores follow depth more than they do after log1p",
            "Score the log-normalised counts, or call latent_log with n_factors=30 and use its "
            "layer.",
        )
    return call.in_scanpy()


@replaces(sc.tl.score_genes_cell_cycle, tables.SCORE_GENES_CELL_CYCLE)
def score_genes_cell_cycle(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's assignment of phases, with a warning if it reads latent logs."""
    values = _values_to_score(call)
    if values is not None and values.are_latent_logs:
        # A phase is the sign of a score. Without noise, a small offset decides it for a whole type.
        warn_of(
            values,
            "whole types of resting cells are called S or G2M phase",
            "Score the log-normalised counts instead.",
        )
    return call.in_scanpy()


def _values_to_score(call: Call) -> DenseValues | None:
    given = call.obeyed
    return find_dense_values(call.adata, layer=given.get("layer"), use_raw=given.get("use_raw"))
