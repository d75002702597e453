from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._input.arguments import positive_integer
from .._input.labels import find_levels
from .._messages import RefusalError, WrongTypeError, listing
from ._labels import label_points
from ._style import BLUE, GREY, ORANGE, finish, panels, points

_NUMBERS = ["logfoldchanges", "pvals", "pvals_adj"]
_SMALLEST_P_VALUE = 1e-300  # one that has underflowed to 0 is drawn here


def volcano(
    table: pd.DataFrame,
    *,
    groups: str | Sequence[str] | None = None,
    n_genes: int = 10,
    pval_cutoff: float = 0.05,
    ncols: int = 4,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot each gene's p-value against its fold change, with a panel for each cell type.

    Genes that rise are orange and those that fall are blue, and each panel's title counts them. If
    the table has several conditions, each has its own panels.

    Parameters
    ----------
    table
        From :func:`~scanpy_lag.tl.compare_conditions` or :func:`scanpy.get.rank_genes_groups_df`.
    groups
        The cell types to draw, in this order. The default is all.
    n_genes
        How many genes to name in each panel. They are those with the smallest p-values.
    pval_cutoff
        A gene is coloured if its adjusted p-value is below this.
    ncols
        The most panels in a row.
    ax
        The axes to draw in, one for each panel. If one is given for several panels, it is split.
    show
        Show the figure instead of returning the axes. The default is scanpy's `autoshow`.

    Returns
    -------
    The axes, or a list of them if there are several panels, unless shown.

    Examples
    --------
    >>> import scanpy as sc
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sl.pp.latent_log(adata, depth_key="n_counts")
    >>> sl.tl.rank_genes_groups(adata, "bulk_labels")
    >>> table = sc.get.rank_genes_groups_df(adata, None)
    >>> left, right = sl.pl.volcano(table, groups=["CD19+ B", "Dendritic"], show=False)
    """
    _check_table(table)
    n_genes = 0 if n_genes == 0 else positive_integer(n_genes, "n_genes")
    ncols = positive_integer(ncols, "ncols")
    if not isinstance(pval_cutoff, Real) or not 0 < pval_cutoff <= 1:
        msg = f"pval_cutoff is {pval_cutoff!r}. Give a number above 0 and at most 1, such as 0.05."
        raise RefusalError(msg)

    comparisons = _split_table(table, groups)
    axes = panels(ax, len(comparisons), ncols)
    for panel, (title, rows) in zip(axes, comparisons, strict=True):
        _draw_panel(panel, rows, title, n_genes, pval_cutoff)
    return finish(axes[0] if len(axes) == 1 else axes, show)


def _check_table(table: pd.DataFrame) -> None:
    remedy = "Pass the result of sl.tl.compare_conditions or sc.get.rank_genes_groups_df."
    if not isinstance(table, pd.DataFrame):
        msg = f"table must be a DataFrame, not {type(table).__name__}. {remedy}"
        raise WrongTypeError(msg)
    if missing := [name for name in ("names", *_NUMBERS) if name not in table.columns]:
        msg = f"The table lacks the columns {listing(missing, len(missing))}. {remedy}"
        raise RefusalError(msg)
    if table.empty:
        msg = "The table has no rows. If you have filtered it, pass the whole table."
        raise RefusalError(msg)


def _split_table(
    table: pd.DataFrame, groups: str | Sequence[str] | None
) -> list[tuple[str, pd.DataFrame]]:
    """Give the title and the rows of each panel."""
    labels = table.reindex(columns=["group", "condition"])
    group, condition = np.where(labels.isna(), "", labels.astype(str)).T
    known = list(pd.unique(group))
    chosen = known if groups is None else find_levels(groups, known, 'table["group"]', "groups")
    if not chosen:
        msg = "groups is empty. Name a cell type, or omit groups to draw all."
        raise RefusalError(msg)

    has_several_conditions = len(set(condition)) > 1
    comparisons = []
    for name in chosen:
        for tested in pd.unique(condition[group == name]):
            title = f"{name}: {tested}" if has_several_conditions else name
            comparisons.append((title, table[(group == name) & (condition == tested)]))
    return comparisons


def _draw_panel(ax: Axes, rows: pd.DataFrame, title: str, n_genes: int, cutoff: float) -> None:
    numbers = rows[_NUMBERS].to_numpy(float, na_value=np.nan)
    finite = np.isfinite(numbers).all(axis=1)
    change, pvals, adjusted = numbers[finite].T
    names = rows["names"].to_numpy()[finite]
    height = -np.log10(np.maximum(pvals, _SMALLEST_P_VALUE))

    rises, falls = (adjusted < cutoff) & (change > 0), (adjusted < cutoff) & (change < 0)
    kinds = (~(rises | falls), GREY, "other"), (falls, BLUE, "down"), (rises, ORANGE, "up")
    for genes, color, label in kinds:
        points(ax, change[genes], height[genes], color, label, among=change.size)
    reach = 1.05 * np.abs(change).max(initial=1)
    ax.set(xlim=(-reach, reach), xlabel="log2 fold change", ylabel="−log10 p-value")
    ax.set_title(f"{title}\n{falls.sum():,} down, {rises.sum():,} up".strip(), parse_math=False)

    top = np.lexsort((-np.abs(change), -height))[:n_genes]
    right, left = top[change[top] >= 0], top[change[top] < 0]
    label_points(ax, change[right], height[right], names[right])
    label_points(ax, change[left], height[left], names[left], side="left")
