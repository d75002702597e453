"""The outcomes of a test, in the fields of scanpy's `rank_genes_groups`."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special, stats

from ..._messages import listing, warn
from ..._model.types import Floats
from .comparisons import Comparisons, Outcome

Correction = Literal["benjamini-hochberg", "bonferroni"]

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
    """With `by_size`, the sign of a score does not rank."""
    names, tables = genes.to_numpy(object), []
    for score, change in outcomes.values():
        pvals = 2 * special.ndtr(-np.abs(score))
        order = np.argsort(-np.abs(score) if by_size else -score, kind="stable")[:n_genes]
        columns = names, score, change, pvals, _adjusted(pvals, correction)
        tables.append([each[order] for each in columns])
    return {
        field: np.rec.fromarrays([t[k] for t in tables], dtype=[(name, dtype) for name in outcomes])
        for k, (field, dtype) in enumerate(_FIELDS.items())
    }


def _adjusted(pvals: Floats, correction: Correction) -> Floats:
    if correction == "bonferroni":
        return np.minimum(pvals * pvals.size, 1)
    return stats.false_discovery_control(pvals)


def detection(plan: Comparisons, detected: Floats, genes: pd.Index) -> dict[str, pd.DataFrame]:
    names = plan.tested if plan.reference == "rest" else [*plan.tested, plan.reference]
    if slashed := [name for name in names if "/" in name]:
        warn(
            'pts has a column for each group, and anndata cannot save a column with "/" in its '
            f"name ({listing(slashed)}). Before saving, rename the groups and test again, or omit "
            "pts."
        )
    shown, sizes = [plan.levels.index(name) for name in names], plan.sizes()
    shares = {"pts": detected[shown] / sizes[shown, None]}
    if plan.reference == "rest":
        others = detected.sum(axis=0) - detected[shown]
        shares["pts_rest"] = others / (sizes.sum() - sizes[shown, None])
    return {key: pd.DataFrame(share.T, genes, names) for key, share in shares.items()}
