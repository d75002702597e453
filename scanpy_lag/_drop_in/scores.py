"""scanpy's scores of gene sets, from the counts where they would mislead on the latent logs."""

from typing import Any

import scanpy as sc

from .calls import tables
from .calls.call import Call, replaces
from .our_values import find_dense_values, run_on_counts


@replaces(sc.tl.score_genes, tables.SCORE_GENES)
def score_genes(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's score. In the place of latent logs without factors, it reads log1p's values.

    Scores of those latent logs would follow depth.
    """
    return _score(call, is_right_with_factors=True)


@replaces(sc.tl.score_genes_cell_cycle, tables.SCORE_GENES_CELL_CYCLE)
def score_genes_cell_cycle(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's assignment of phases. In the place of latent logs, it reads log1p's values."""
    # A phase is the sign of a score. Without noise, a small offset decides it for a whole type.
    return _score(call, is_right_with_factors=False)


def _score(call: Call, *, is_right_with_factors: bool) -> Any:  # noqa: ANN401
    given = call.obeyed
    values = find_dense_values(call.adata, layer=given.get("layer"), use_raw=given.get("use_raw"))
    if values is None or (values.has_factors and is_right_with_factors):
        return call.in_scanpy()
    if values.are_corrected:
        problem = f"{call.table.name} misleads, and their counts lack the correction that they have"
        with_factors = ", or call latent_log with n_factors=30" if is_right_with_factors else ""
        raise values.refusal(problem, f"Score the log-normalised counts{with_factors}.")
    return run_on_counts(call, values, logged=True)
