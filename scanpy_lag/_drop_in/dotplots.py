"""scanpy's dot plots, with the dots sized by the counts where the colours are our dense values."""

from typing import Any

import numpy as np
import pandas as pd

from .._counts.counts import Counts
from .._input.genes import gene_names
from ..pl._dotplot import USUAL_PLOTS
from .calls import tables
from .calls.call import Call, replaces
from .our_values import find_dense_values, warn_of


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
        return call.in_scanpy()
    if values.counts is None:
        warn_of(values, "every dot is full size", "Plot the log-normalised counts instead.")
        return call.in_scanpy()

    # A plot that is not drawn says which genes and groups scanpy would show, in its own order.
    plotted: pd.DataFrame = call.in_scanpy(return_fig=True).obs_tidy
    counts = _counts_of(values.counts, plotted.columns, given.get("gene_symbols"))
    detected = counts > given.get("expression_cutoff", 0.0)
    by_group = pd.DataFrame(detected, plotted.index, plotted.columns).groupby(
        level=0, observed=True
    )
    if given.get("mean_only_expressed"):
        # scanpy averages the values above the cut-off, so each value gets a cut-off of its own.
        cutoff = np.where(detected, -np.inf, np.inf)
        return call.in_scanpy(dot_size_df=by_group.mean(), expression_cutoff=cutoff)
    return call.in_scanpy(dot_size_df=by_group.mean())


def _counts_of(counts: Counts, names: pd.Index, gene_symbols: str | None) -> np.ndarray:
    """Give cells × names of counts. A name may be repeated."""
    known = gene_names(counts.source, gene_symbols)
    positions = [np.flatnonzero(known == name)[0] for name in names]
    genes, column_of_name = np.unique(positions, return_inverse=True)
    return counts.as_sequenced.select(genes).to_csr().toarray()[:, column_of_name]
