"""The outcomes of a test, in the fields of scanpy's `rank_genes_groups`."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special, stats

from ..._messages import listing, warn
from ..._model.types import Floats
from .comparisons import Comparisons, Outcome

Correction = Literal["benjamini-hochberg", "bonferroni"]

#: scanpy's fields and their types. Each is a record array with a column for each tested group.
_FIELDS = {
    "names": "O",
    "scores": "float32",
    "logfoldchanges": "float32",
    "pvals": "float64",
    "pvals_adj": "float64",
}


def ranked_fields(
    outcomes: dict[str, Outcome],
    genes: pd.Index,
    *,
    n_genes: int | None,
    correction: Correction,
    by_size: bool,
) -> dict[str, Any]:
    """Give scanpy's fields, with the genes in order of falling score.

    With `by_size`, the order is that of the absolute scores.
    """
    names, tables = genes.to_numpy(object), []
    for score, change in outcomes.values():
        pvals = p_values(score)
        order = np.argsort(-np.abs(score) if by_size else -score, kind="stable")[:n_genes]
        columns = names, score, change, pvals, adjust_p_values(pvals, correction)
        tables.append([each[order] for each in columns])
    return {
        field: np.rec.fromarrays(
            [table[k] for table in tables], dtype=[(group, dtype) for group in outcomes]
        )
        for k, (field, dtype) in enumerate(_FIELDS.items())
    }


def p_values(score: Floats) -> Floats:
    """Give the two-sided p-values of normal scores."""
    return 2 * special.ndtr(-np.abs(score))


def adjust_p_values(pvals: Floats, correction: Correction) -> Floats:
    if correction == "bonferroni":
        return np.minimum(pvals * pvals.size, 1)
    return stats.false_discovery_control(pvals)


def detection(plan: Comparisons, detected: Floats, genes: pd.Index) -> dict[str, pd.DataFrame]:
    """Give scanpy's `pts` and `pts_rest`: the share of cells in which each gene has a count.

    `detected` holds the numbers of such cells, as groups × genes.
    """
    names = plan.tested if plan.reference is None else [*plan.tested, plan.reference]
    if slashed := [name for name in names if "/" in name]:
        warn(
            'pts has a column for each group, and anndata cannot save a column with "/" in its '
            f"name ({listing(slashed)}). Before saving, rename the groups and test again, or omit "
            "pts."
        )
    rows, sizes = [plan.levels.index(name) for name in names], plan.sizes()
    shares = {"pts": detected[rows] / sizes[rows, None]}
    if plan.reference is None:
        others = detected.sum(axis=0) - detected[rows]
        shares["pts_rest"] = others / (sizes.sum() - sizes[rows, None])
    return {key: pd.DataFrame(share.T, genes, names) for key, share in shares.items()}
