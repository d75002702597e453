"""The limits on how many levels a batch key or a categorical covariate may have."""

from .._messages import RefusalError

#: The largest atlases have a few thousand donors. The effects of this many levels on 20,000 genes
#: take 3 GB.
MAX_LEVELS = 20_000
#: A column with more levels than this share of the cells names cells, and not groups of them.
#: Samples in pairs have half as many levels as samples.
_MAX_LEVELS_PER_CELL = 0.9


def check_levels(name: str, n_levels: int, n_cells: int) -> None:
    """Refuse a column of obs that has too many levels for an effect to be fitted to each."""
    found = f'adata.obs["{name}"] has {n_levels:,} levels'
    if n_levels > max(_MAX_LEVELS_PER_CELL * n_cells, 1):
        msg = (
            f"{found} for {n_cells:,} cells, so their effects cannot be told from the cells' own "
            "expression. Name a column that groups the cells, such as their sample or donor. If "
            "this one holds numbers, convert it with pandas.to_numeric and make it a covariate."
        )
        raise RefusalError(msg)
    if n_levels > MAX_LEVELS:
        msg = (
            f"{found}, and the limit is {MAX_LEVELS:,}. Name a coarser column, such as the study "
            "or the run."
        )
        raise RefusalError(msg)
