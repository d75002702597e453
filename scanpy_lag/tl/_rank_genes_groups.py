from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy import special, stats

from .._analysis.find_counts import find_counts
from .._checks.messages import listing, require_key, warn
from .._checks.options import check_key, positive_integer
from .._input.columns.genes import read_mask
from .._input.columns.labels import is_text, read_groups
from .._input.source import obs_column
from .._model.fit.prior import fit
from .._model.genes import markers
from .._model.genes.groups import group_totals
from .._model.types import Floats
from .._store.commit import Changes, commit

_FIELDS = {
    "names": "O",
    "scores": "float32",
    "logfoldchanges": "float32",
    "pvals": "float64",
    "pvals_adj": "float64",
}


def rank_genes_groups(
    adata: AnnData,
    groupby: str,
    *,
    groups: Literal["all"] | Iterable[str] = "all",
    reference: str = "rest",
    n_genes: int | None = None,
    pts: bool = False,
    key_added: str | None = None,
    mask_var: ArrayLike | str | None = None,
    lag_key: str = "lag",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Rank marker genes with a test that accounts for depth.

    The test compares mean latent log rates, and stays calibrated when groups differ in depth or
    are small. It works from the counts, with the prior refitted to the labelled cells; covariates
    are not adjusted for. Like scanpy's, it treats cells as independent. See :doc:`/markers`.

    Parameters
    ----------
    adata
        After :func:`~scanpy_lag.pp.latent_log` or :func:`~scanpy_lag.pp.log1p`.
    groupby
        The column of `obs` with the groups. Cells without a label are left out.
    groups
        The groups to test.
    reference
        The group to compare with, or ``"rest"`` for all other labelled cells.
    n_genes
        How many genes to keep for each group. The default is all.
    pts
        Also store the share of cells with a count of each gene.
    key_added
        The key in `uns`. The default is ``"rank_genes_groups"``.
    mask_var
        The genes to test: a boolean array, or a column of `var`.
    lag_key
        The `key_added` of :func:`~scanpy_lag.pp.latent_log`.
    n_jobs
        Threads. The default is ``sl.settings.n_jobs``.
    copy
        Return a changed copy, and leave `adata` alone.

    Returns
    -------
    None, or the copy, with scanpy's fields in ``uns["rank_genes_groups"]``:

    ``names``, ``scores``
        Genes by falling normal score.
    ``logfoldchanges``
        log2 of the ratio of counts per unit depth.
    ``pvals``, ``pvals_adj``
        Two-sided, and adjusted by Benjamini–Hochberg.
    ``pts``, ``pts_rest``
        With `pts`: detection fractions.

    Examples
    --------
    >>> import scanpy as sc
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sl.pp.latent_log(adata, depth_key="n_counts")
    >>> sl.tl.rank_genes_groups(adata, "bulk_labels")
    >>> "CD79A" in sc.get.rank_genes_groups_df(adata, "CD19+ B")["names"][:5].tolist()
    True
    """
    key_added = "rank_genes_groups" if key_added is None else key_added
    check_key(key_added, "key_added")
    n_genes = None if n_genes is None else positive_integer(n_genes, "n_genes")
    result, counts = find_counts(adata, lag_key, n_jobs)
    labels = read_groups(adata, groupby, "groupby")
    levels, reference = list(labels.categories), str(reference)
    tested = _choose_groups(levels, groups, reference, groupby)
    _, genes = read_mask(adata, mask_var)
    counts, names = counts.select(genes), adata.var_names[genes]

    group = labels.codes.astype(np.int64)
    offset = np.where(group >= 0, result.offset, 0)
    sizes = np.bincount(group[group >= 0], minlength=len(levels))
    exposure = np.bincount(np.maximum(group, 0), offset, len(levels))
    # For each test, which levels make up the group and which the reference.
    sides = {
        name: (
            np.equal(levels, name),
            np.not_equal(levels, name) if reference == "rest" else np.equal(levels, reference),
        )
        for name in tested
    }
    _require_two_cells(sides, np.bincount(group[offset > 0], minlength=len(levels)))
    prior = fit(counts, offset, hyperprior=result.hyperprior)
    sums = markers.group_sums(counts, offset, np.maximum(group, 0), len(levels), prior)
    totals, detected = group_totals(counts, group, len(levels))

    tables = {}
    for name, (inside, outside) in sides.items():
        pair = (totals[inside].sum(axis=0), totals[outside].sum(axis=0))
        score = np.where(
            sum(pair) > 0,
            markers.score(sums[:, inside].sum(axis=1), sums[:, outside].sum(axis=1)),
            0,
        )
        change = markers.log2_fold_change(pair, (exposure[inside].sum(), exposure[outside].sum()))
        tables[name] = _rank(names, score, change)[:n_genes]
    params = {
        "groupby": groupby,
        "reference": reference,
        "method": "lag",
        "use_raw": False,
        "layer": None,
        "corr_method": "benjamini-hochberg",
    }
    if lag_key in adata.layers:
        params["layer"] = lag_key
    record: dict[str, Any] = {"params": params}
    for field, dtype in _FIELDS.items():
        columns = [table[field].to_numpy(dtype) for table in tables.values()]
        record[field] = np.rec.fromarrays(columns, dtype=[(name, dtype) for name in tables])
    if pts:
        shown = [
            levels.index(name) for name in (tested if reference == "rest" else [*tested, reference])
        ]
        if slashed := [levels[k] for k in shown if "/" in levels[k]]:
            warn(
                f'pts has a column for each group, and anndata cannot save a column with "/" in '
                f"its name ({listing(slashed)}). Before saving, rename the groups and test again, "
                "or omit pts."
            )
        shares = {"pts": detected[shown] / sizes[shown, None]}
        if reference == "rest":
            shares["pts_rest"] = (detected.sum(axis=0) - detected[shown]) / (
                sizes.sum() - sizes[shown, None]
            )
        record |= {
            key: pd.DataFrame(share.T, names, [levels[k] for k in shown])
            for key, share in shares.items()
        }
    changes: Changes = {"uns": {key_added: record}}
    if is_text(obs_column(adata, groupby, "groupby")):  # as scanpy's test does, for its plots
        changes["obs"] = {groupby: labels}
    return commit(adata, changes, copy=copy)


def _choose_groups(
    levels: list[str], groups: str | Iterable[str], reference: str, groupby: str
) -> list[str]:
    where = f'adata.obs["{groupby}"]'
    if isinstance(groups, str):
        chosen = levels if groups == "all" else [groups]
    else:
        chosen = list(dict.fromkeys(map(str, groups)))
    for name in chosen:
        require_key(name, levels, where, "groups")
    if reference != "rest":
        require_key(reference, levels, where, "reference")
        chosen = [name for name in chosen if name != reference]
    if not chosen or len(levels) < 2:
        msg = (
            f"There is nothing to compare in {where}. Name a group that differs from the reference."
        )
        raise ValueError(msg)
    return chosen


def _require_two_cells(sides: dict[str, tuple[np.ndarray, np.ndarray]], sizes: np.ndarray) -> None:
    if small := [
        name for name, pair in sides.items() if min(sizes[side].sum() for side in pair) < 2
    ]:
        msg = (
            f"Cannot test {listing(small)}: a group and its reference each need two cells with "
            "counts. Choose others with groups=[...] and reference=."
        )
        raise ValueError(msg)


def _rank(names: pd.Index, score: Floats, change: Floats) -> pd.DataFrame:
    pvals = 2 * special.ndtr(-np.abs(score))
    columns = (names, score, change, pvals, stats.false_discovery_control(pvals))
    table = pd.DataFrame(dict(zip(_FIELDS, columns, strict=True)))
    return table.sort_values("scores", ascending=False, kind="stable")
