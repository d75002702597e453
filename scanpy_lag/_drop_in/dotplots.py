"""scanpy's dot plots, with the dots sized by the counts where the colours are our dense values."""

from typing import Any

import numpy as np
import pandas as pd

from .._counts.counts import Counts
from .._input.genes import gene_names
from ..pl._dotplot import USUAL_PLOTS
from ..pl._style import with_plain_text
from .calls import tables
from .calls.call import Call, replaces
from .our_values import find_dense_values


@replaces(USUAL_PLOTS.dotplot, tables.DOTPLOT)
def dotplot(call: Call) -> Any:  # noqa: ANN401
    """Draw scanpy's dot plot. On latent logs, a dot's size is the share of cells with a count.

    `expression_cutoff` then applies to the counts.
    """
    return _draw(call)


@replaces(USUAL_PLOTS.rank_genes_groups_dotplot, tables.RANK_GENES_GROUPS_DOTPLOT)
def rank_genes_groups_dotplot(call: Call) -> Any:  # noqa: ANN401
    """Draw scanpy's dot plot of markers, with the dots sized as in ``dotplot``."""
    return _draw(call)


def _draw(call: Call) -> Any:  # noqa: ANN401
    given = call.obeyed
    values = find_dense_values(call.adata, layer=given.get("layer"), use_raw=given.get("use_raw"))
    if values is None or given.get("dot_size_df") is not None:
        return with_plain_text(call.in_scanpy)
    if values.counts is None:
        problem = "every dot is full size, and their counts are lost"
        raise values.refusal(problem, "Plot the log-normalised counts, or pass dot_size_df.")

    # A plot that is not drawn says which genes and groups scanpy would show, in its own order.
    plotted: pd.DataFrame = call.in_scanpy(return_fig=True).obs_tidy
    counts = _counts_of(values.counts, plotted, given.get("gene_symbols"))
    detected = counts > given.get("expression_cutoff", 0.0)
    by_group = pd.DataFrame(detected, plotted.index, plotted.columns).groupby(
        level=0, observed=True
    )
    changed: dict[str, Any] = {"dot_size_df": by_group.mean()}
    if given.get("mean_only_expressed"):
        # scanpy averages the values above the cut-off, so each value gets a cut-off of its own.
        changed["expression_cutoff"] = np.where(detected, -np.inf, np.inf)
    return with_plain_text(lambda: call.in_scanpy(**changed))


def _counts_of(counts: Counts, plotted: pd.DataFrame, gene_symbols: str | None) -> np.ndarray:
    """Put counts in the place of the plotted genes' values. A column of obs stays as it is."""
    known = gene_names(counts.source, gene_symbols)
    values, is_gene = plotted.to_numpy(float, copy=True), plotted.columns.isin(known)
    if is_gene.any():
        positions = [np.flatnonzero(known == name)[0] for name in plotted.columns[is_gene]]
        genes, column_of_name = np.unique(positions, return_inverse=True)
        values[:, is_gene] = counts.as_sequenced.select(genes).to_csr().toarray()[:, column_of_name]
    return values
